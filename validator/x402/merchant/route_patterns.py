"""Reading a priced route. One that we do not understand would match nothing, and so be free."""

import posixpath
import re
from typing import NamedTuple
from urllib.parse import unquote

from validator.mandates import Malformed
from validator.mandates.forms import quote

METHODS = "GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"

_ROUTE = re.compile(rf"(?:({'|'.join(METHODS)}) |\* )?(/[^\s?#]*|\*)")
_ANY_TEXT = re.compile(r"\*+|\{\w+:path\}|\[\.\.\.[\w-]+\]")
_ONE_SEGMENT = re.compile(r"\{\w+(?::(?:str|int|float|uuid))?\}|(?<=/):\w+(?![^/.])|\[[\w-]+\]")
# What is left of another framework's parameter, or of a regular expression.
_FOREIGN = re.compile(r"[][{}<>()|\\^$]|/:|/\.[*+]")


class Route(NamedTuple):
    text: str
    method: str | None
    pattern: re.Pattern[str]
    example: str
    """A path that it matches."""


def parse_route(text: str) -> Route:
    if match := _ROUTE.fullmatch(text):
        path = match[2].rstrip("/")
        stretches = [_ONE_SEGMENT.split(each) for each in _ANY_TEXT.split(path)]
        if not _FOREIGN.search("*".join("_".join(each) for each in stretches)):
            plain = [[unquote(part) for part in each] for each in stretches]
            pattern = ".*".join("[^/]+".join(map(re.escape, each)) for each in plain)
            example = "1".join("1".join(each) for each in plain)
            return Route(text, match[1], re.compile(pattern, re.DOTALL | re.IGNORECASE), example)
    raise Malformed(f'{quote(text)} is not a route such as "GET /items/{{id}}" or "/reports/*"')


def spellings(path: str) -> list[str]:
    """The paths that an app, or a middleware behind us, may take a decoded path for."""
    # Starlette takes a path with a final line break for the one without.
    plain = re.sub(";[^/]*", "", path.removesuffix("\n").replace("\\", "/"))
    normal = posixpath.normpath(re.sub("/+", "/", f"/{plain}")).rstrip("/")
    return [path, f"{path}/", path.removesuffix("\n").rstrip("/"), normal, f"{normal}/"]
