"""The reference token, module for module as in `daml/token`."""
