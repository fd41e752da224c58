"""Canton's external signing: what is signed, and what is checked first. It does no I/O."""
