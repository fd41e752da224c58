"""The three mandate bodies (CIP-PR-202 sections 4 and 5), their JSON form and their roots.

A root is SHA-256 over a tag and the body in bincode 1.x: fixed-width, little-endian, with the
version first and then the fields in the order in which they are declared here.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import sha256
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from validator.mandates.dids import parse_did
from validator.mandates.documents import parse_object
from validator.mandates.forms import (
    Malformed,
    parse_bytes32,
    parse_text,
    parse_u128,
    quote,
)
from validator.mandates.times import Timestamp

VERSION = 1

APPROVE_OVER = "transfer;approve_over="
"""This prefix, followed by a number of units, replaces `transfer` among a delegation's operations.

A validator that does not know it finds no `transfer`, and so refuses the payment.
"""
_APPROVE_OVER = re.compile(re.escape(APPROVE_OVER) + "(0|[1-9][0-9]{0,38})")


class _Form(NamedTuple):
    parse: Callable[[object], Any]
    to_json: Callable[[Any], object]
    to_bincode: Callable[[Any], bytes]


def _bincode_text(text: object) -> bytes:
    data = str(text).encode()
    return len(data).to_bytes(8, "little") + data


def _bincode_texts(texts: tuple[str, ...]) -> bytes:
    return len(texts).to_bytes(8, "little") + b"".join(map(_bincode_text, texts))


def _parse_texts(value: object) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise Malformed(f"{quote(value)} is not a list")
    return tuple(map(parse_text, value))


_Text = Annotated[str, _Form(parse_text, str, _bincode_text)]
_Did = Annotated[str, _Form(parse_did, str, _bincode_text)]
_Texts = Annotated[tuple[str, ...], _Form(_parse_texts, list, _bincode_texts)]
_U128 = Annotated[int, _Form(parse_u128, str, lambda number: number.to_bytes(16, "little"))]
_Bytes32 = Annotated[bytes, _Form(parse_bytes32, bytes.hex, bytes)]
_Time = Annotated[Timestamp, _Form(Timestamp.parse, str, _bincode_text)]
_Bound = Annotated[
    Timestamp | None,
    _Form(
        lambda value: None if value is None else Timestamp.parse(value),
        lambda time: time and time.text,
        lambda time: b"\x01" + _bincode_text(time) if time else b"\x00",
    ),
]


def parse_version(value: object) -> int:
    if type(value) is not int or value != VERSION:
        raise Malformed(f"version: {quote(value)} is not {VERSION}")
    return value


class Body:
    """What the three bodies have in common."""

    NAME: ClassVar[str]
    """The body's member in a bundle."""
    TAG: ClassVar[bytes]
    _LAYOUT: ClassVar[dict[str, _Form]]

    def __init_subclass__(cls) -> None:
        cls._LAYOUT = {name: hint.__metadata__[0] for name, hint in cls.__annotations__.items()}

    @classmethod
    def from_json(cls, value: object) -> Self:
        members, layout = parse_object(value), cls._LAYOUT
        parse_version(members.get("version"))
        if unknown := members.keys() - layout.keys() - {"version"}:
            raise Malformed(f"unknown field {quote(min(unknown))}")
        fields = {}
        try:
            for name, form in layout.items():
                fields[name] = form.parse(members.get(name))
        except Malformed as error:
            raise Malformed(f"{name}: {error}") from None
        return cls(**fields)

    def to_json(self) -> dict[str, object]:
        layout = self._LAYOUT.items()
        return {"version": VERSION} | {n: form.to_json(getattr(self, n)) for n, form in layout}

    def to_bincode(self) -> bytes:
        layout = self._LAYOUT.items()
        return bytes([VERSION]) + b"".join(
            [form.to_bincode(getattr(self, n)) for n, form in layout]
        )

    @cached_property
    def root(self) -> bytes:
        return sha256(self.TAG + self.to_bincode()).digest()


@dataclass(frozen=True, kw_only=True)
class Delegation(Body):
    """Section 4: what a controller lets its agent do."""

    NAME = "delegation"
    TAG = b"tenzro/agentic/delegation/v1"

    principal_did: _Did
    controller_did: _Did
    max_per_transaction: _U128
    max_daily_spend: _U128
    allowed_operations: _Texts
    allowed_payment_protocols: _Texts
    allowed_chains: _Texts
    time_bound_start: _Bound = None
    time_bound_end: _Bound = None

    @cached_property
    def approve_over(self) -> int | None:
        """A transfer of more units than this needs a cart that the controller has signed."""
        matches = map(_APPROVE_OVER.fullmatch, self.allowed_operations)
        return min((int(each[1]) for each in matches if each), default=None)

    @cached_property
    def operations(self) -> tuple[str, ...]:
        """What it allows, with each threshold read as the `transfer` that it stands for."""
        listed = self.allowed_operations
        return tuple("transfer" if _APPROVE_OVER.fullmatch(each) else each for each in listed)

    @property
    def start(self) -> Timestamp | None:
        return self.time_bound_start

    @property
    def end(self) -> Timestamp | None:
        return self.time_bound_end


@dataclass(frozen=True, kw_only=True)
class Intent(Body):
    """Section 5.1: a budget for a class of purchases."""

    NAME = "intent"
    TAG = b"tenzro/agentic/intent-mandate/v1"

    principal_did: _Did
    description: _Text
    item_set_root: _Bytes32
    max_amount: _U128
    instrument_id_hash: _Bytes32
    valid_from: _Time
    valid_until: _Time

    @property
    def start(self) -> Timestamp | None:
        return self.valid_from

    @property
    def end(self) -> Timestamp | None:
        return self.valid_until


@dataclass(frozen=True, kw_only=True)
class Cart(Body):
    """Section 5.2: one purchase under an intent."""

    NAME = "cart"
    TAG = b"tenzro/agentic/cart-mandate/v1"

    intent_mandate_root: _Bytes32
    counterparty_did: _Did
    cart_items_root: _Bytes32
    total_amount: _U128
    instrument_id_hash: _Bytes32
    nonce: _Bytes32
    expires_at: _Time

    @property
    def start(self) -> Timestamp | None:
        return None

    @property
    def end(self) -> Timestamp | None:
        return self.expires_at


@dataclass(frozen=True)
class Instrument:
    """A token-standard instrument id: the admin's party, and its name for the instrument."""

    admin: str
    id: str

    @property
    def id_hash(self) -> bytes:
        """Our `instrument_id_hash`. The CIP leaves its definition to each registry."""
        return _id_hash(self.admin, self.id)

    def __str__(self) -> str:
        return f"{self.id}@{self.admin}"


@lru_cache(maxsize=64)
def _id_hash(admin: str, id: str) -> bytes:
    encoded = _bincode_text(admin) + _bincode_text(id)
    return sha256(b"canton-mandate/instrument-id/v1" + encoded).digest()


def choose_instrument(name: str | None, among: Collection[Instrument]) -> Instrument:
    """Return the instrument that `ID` or `ID@ADMIN` names.

    If there is only one, it needs no name.
    """
    found = [each for each in among if name in (None, each.id, str(each))]
    if len(found) != 1:
        raise Malformed(f"name one of the instruments: {', '.join(map(str, among))}")
    return found[0]
