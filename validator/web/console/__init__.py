"""The operator's console: pages that are rendered here, and load nothing from other hosts."""

from validator.web.console.routes import console_app

__all__ = ["console_app"]
