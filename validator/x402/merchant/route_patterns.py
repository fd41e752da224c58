"""Reading a priced route. One that we do not understand would match nothing, and so be free."""

import posixpath
import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote
from uuid import UUID

from starlette.convertors import CONVERTOR_TYPES

from validator.mandates import Malformed
from validator.mandates.forms import quote

METHODS = "GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"

_ROUTE = re.compile(rf"(?:({'|'.join(METHODS)}) |\* )?(/[^\s?#]*|\*)")
_ANY_TEXT = re.compile(r"\*+|\{\w+:path\}|\[\.\.\.[\w-]+\]")
_ONE_SEGMENT = re.compile(r"\{\w+(?::(?:str|int|float|uuid))?\}|(?<=/):\w+(?![^/.])|\[[\w-]+\]")
# What is left of another framework's parameter, or of a regular expression.
_FOREIGN = re.compile(r"[][{}<>()|\\^$]|/:|/\.[*+]")
_TYPED = re.compile(r"\{\w+:(\w+)\}")
_WHOLE_NUMBER = re.compile(r"\+?([0-9][0-9_]*)(?:\.0*)?")


class Route(NamedTuple):
    text: str
    method: str | None
    pattern: re.Pattern[str]
    example: str
    """A path that it matches."""
    strict_pattern: re.Pattern[str]
    """As a router reads it, for which letter case and a parameter's type count."""


def parse_route(text: str) -> Route:
    if match := _ROUTE.fullmatch(text):
        path = match[2].rstrip("/")
        stretches = [_ONE_SEGMENT.split(each) for each in _ANY_TEXT.split(path)]
        if not _FOREIGN.search("*".join("_".join(each) for each in stretches)):
            plain = [[unquote(part) for part in each] for each in stretches]
            pattern = ".*".join("[^/]+".join(map(re.escape, each)) for each in plain)
            example = "1".join("1".join(each) for each in plain)
            loose = re.compile(pattern, re.DOTALL | re.IGNORECASE)
            return Route(text, match[1], loose, example, _strict_pattern(path))
    raise Malformed(f'{quote(text)} is not a route such as "GET /items/{{id}}" or "/reports/*"')


def _strict_pattern(path: str) -> re.Pattern[str]:
    parts = re.split(f"({_ANY_TEXT.pattern}|{_ONE_SEGMENT.pattern})", path)
    parts[::2] = [re.escape(unquote(each)) for each in parts[::2]]
    parts[1::2] = map(_parameter_pattern, parts[1::2])
    return re.compile("".join(parts), re.DOTALL)


def _parameter_pattern(parameter: str) -> str:
    if typed := _TYPED.fullmatch(parameter):
        return CONVERTOR_TYPES[typed[1]].regex
    return ".*" if _ANY_TEXT.fullmatch(parameter) else "[^/]+"


def spellings(path: str) -> list[str]:
    """The paths that an app, or a middleware behind us, may take a decoded path for."""
    others = [each + slash for each in normal_forms(path) for slash in ("", "/")]
    # Starlette takes a path with a final line break for the one without.
    return [path, f"{path}/", path.removesuffix("\n").rstrip("/"), *others]


def normal_forms(path: str) -> list[str]:
    """The path as a file server reads it, as a lenient router does, and as a typed handler does."""
    path = path.removesuffix("\n")
    tidy, lenient = (
        posixpath.normpath(re.sub("/+", "/", f"/{each}")).rstrip("/")
        for each in (path, re.sub(";[^/]*", "", path.replace("\\", "/")))
    )
    return [tidy, lenient, "/".join(map(_as_value, tidy.split("/")))]


def _as_value(segment: str) -> str:
    with suppress(ValueError):
        return str(UUID(segment))
    number = _WHOLE_NUMBER.fullmatch(segment.strip())
    return (number[1].replace("_", "").lstrip("0") or "0") if number else segment
