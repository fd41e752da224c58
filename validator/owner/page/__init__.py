"""The page from which an owner watches its agents, approves their payments and sets budgets."""

from validator.owner.page.server import serve_page

__all__ = ["serve_page"]
