"""An MCP server through which a language model pays. It needs the `mcp` extra.

The model holds no key. Every payment that it asks for is made under a sub-grant of the one grant
that the server was given.
"""

from validator.mcp.serving import serve_http, serve_stdio
from validator.mcp.tools import Tools

__all__ = ["Tools", "serve_http", "serve_stdio"]
