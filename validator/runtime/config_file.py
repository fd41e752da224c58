"""Reading settings from a TOML file and the environment, with errors that name their source."""

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from resolvers.settings import Section
from validator.files import first_fault, read_text
from validator.mandates import Malformed

S = TypeVar("S", bound=Section)

MAX_CONFIG_BYTES = 1024 * 1024
ENVIRONMENT_PREFIX = "CANTON_MANDATE_"


class SettingsError(Exception):
    """One line that names the wrong setting."""


def read_tables(path: Path) -> dict[str, Any]:
    try:
        return _parse_toml(read_text(path, limit=MAX_CONFIG_BYTES))
    except Malformed as error:
        raise SettingsError(f"{path}: {error}") from None


def validate(
    model: type[S],
    tables: dict[str, Any],
    origin: object,
    folder: Path,
    environment: Mapping[str, str],
) -> S:
    """Apply the environment's overrides. `origin` names where the tables came from."""
    sources = {}
    for variable, text in sorted(environment.items()):
        names = variable.removeprefix(ENVIRONMENT_PREFIX).lower().split("__")
        if variable.startswith(ENVIRONMENT_PREFIX) and (
            len(names) > 1 or names[0] in model.model_fields
        ):
            try:
                _override(tables, names, text)
            except Malformed as error:
                raise SettingsError(f"{variable}: {error}") from None
            sources[".".join(names) + "."] = variable

    try:
        return model.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        place, fault = first_fault(error, model)
        unknown = fault.startswith("unknown name")
        source = next(
            (
                variable
                for name, variable in sources.items()
                if f"{place}.".startswith(name) or (unknown and name.startswith(f"{place}."))
            ),
            origin,
        )
        raise SettingsError(": ".join(filter(None, [str(source), place, fault]))) from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub("\r\n?", "\n", text))
    except RecursionError:
        raise Malformed("not TOML: it is nested too deeply") from None
    except ValueError as error:
        odd = re.search("[\u00a0\u200b\u2018\u2019\u201c\u201d]", text)
        hint = (
            f"; it has a {unicodedata.name(odd[0]).lower()}, as word processors write"
            if odd
            else ""
        )
        raise Malformed(f"not TOML: {str(error).partition(';')[0]}{hint}") from None


def _override(tables: Any, names: list[str], text: str) -> None:
    """A list or a table is written as in TOML, and a number in a name picks a list's item."""
    is_toml = text.startswith(("[", "{")) and text.endswith(("]", "}"))
    value = _parse_toml(f"value = {text}")["value"] if is_toml else text
    name, *rest = names
    if isinstance(tables, list) and name.isdecimal() and int(name) < len(tables):
        key: str | int = int(name)
    elif isinstance(tables, dict):
        tables.setdefault(key := name, {})
    else:
        raise Malformed("there is no such setting")
    if rest:
        _override(tables[key], rest, text)
    else:
        tables[key] = value
