"""Reading and replacing the files that people write, and saying what is wrong with them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from validator.mandates import Malformed
from validator.mandates.documents import decode_text, parse_json, refuse_repeats
from validator.mandates.forms import quote

M = TypeVar("M", bound=BaseModel)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Say which file or option a `Malformed` is about."""
    try:
        yield
    except Malformed as error:
        raise Malformed(f"{source}: {error}") from None


def read_bytes(path: Path, *, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise Malformed(f"cannot read it: {error.strerror}") from None
    if len(data) > limit:
        raise Malformed(f"it has more than {limit} bytes")
    return data


def read_text(path: Path, *, limit: int) -> str:
    return decode_text(read_bytes(path, limit=limit))


def read_model(path: Path, model: type[M], *, limit: int) -> M:
    """A JSON file that is at most eight deep."""
    with naming(path):
        refuse_repeats(value := parse_json(read_text(path, limit=limit), max_depth=8))
        try:
            return model.model_validate(value)
        except ValidationError as error:
            raise Malformed(": ".join(filter(None, first_fault(error, model)))) from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader, or a crash, finds the old content or the new. A new file is for its owner alone."""
    path = path.resolve()  # A link stays a link.
    descriptor, temporary = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(f"{content}\n".encode() if isinstance(content, str) else content)
            file.flush()
            os.fchmod(descriptor, path.stat().st_mode if path.exists() else 0o600)
            os.fsync(descriptor)
        Path(temporary).replace(path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def first_fault(error: ValidationError, model: type[BaseModel]) -> tuple[str, str]:
    """Where a model's input is wrong, and how. The value is left out, since it may be a secret."""
    # A misspelt name also makes the right one missing, and is the more useful to hear of.
    fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = ".".join(_plain(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        close = get_close_matches(str(fault["loc"][-1]), _names(model, fault["loc"][:-1]), n=1)
        return place, f"unknown name; did you mean {close[0]}?" if close else "unknown name"
    if fault["type"] == "missing":
        return place, "missing"
    message = fault["msg"].removeprefix("Value error, ")
    for word in "tuple", "frozenset":
        message = message.replace(f"valid {word}", "list")
    return place, message[0].lower() + message[1:]


def _plain(part: str | int) -> str:
    text = str(part)
    return text if text.isprintable() and len(text) < 80 else quote(text)


def _names(model: Any, place: tuple[str | int, ...]) -> list[str]:
    for part in place:
        if field := getattr(model, "model_fields", {}).get(part):
            model = field.annotation
            while get_args(model):
                model = get_args(model)[0]
    return list(getattr(model, "model_fields", ()))
