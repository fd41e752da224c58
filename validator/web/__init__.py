"""The HTTP side: the API for controllers, agents and the operator, and the registry API.

Routes only translate. What they do is in `validator.certifier`.
"""

from validator.web.server import serve

__all__ = ["serve"]
