"""What builds the manual: its generated pages, and the hooks for its site."""
