"""What a verdict is a function of: the transfer, the evidence and the operator's policy."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple

from validator.mandates import Instrument
from validator.mandates.grants import SignedGrant
from validator.mandates.meta import REQUEST


class Terms(NamedTuple):
    """What must be equal for two payments with one idempotency key to be the same payment."""

    operation: str
    receiver: str
    amount: str
    """A decimal without trailing zeros."""
    instrument: Instrument
    request: str | None = None
    """For x402, the summary of the HTTP request that it pays for."""

    @classmethod
    def of(
        cls, operation: str, receiver: str, amount: str, instrument: Instrument, request: str | None
    ) -> "Terms":
        plain = amount.rstrip("0").rstrip(".") if "." in amount else amount
        return cls(operation, receiver, plain, instrument, request)

    def __str__(self) -> str:
        purpose = f" for {self.request}" if self.request else ""
        return f"{self.operation} of {self.amount} {self.instrument} to {self.receiver}{purpose}"


class FirstPayment(NamedTuple):
    """The earlier instruction that an idempotency key belongs to."""

    instruction: str
    terms: Terms


@dataclass(frozen=True, slots=True, kw_only=True)
class Transfer:
    """An instruction's terms, as the ledger shows them."""

    sender: str
    receiver: str
    amount: str
    """The ledger's decimal, left unparsed so that a malformed amount gets a verdict."""
    instrument: Instrument
    execute_before: int
    meta: Mapping[str, str]
    signed_by_sender: bool = True
    leaves_account: bool = False
    """Set if funds leave the sender's account although the receiver is the sender."""
    operation: Literal["transfer", "allocation"] = "transfer"
    unsupported: str | None = None
    """The reason why the transfer's amount or payee is not fixed, if it is not."""

    @property
    def terms(self) -> Terms:
        request = self.meta.get(REQUEST)
        return Terms.of(self.operation, self.receiver, self.amount, self.instrument, request)


class Stage(StrEnum):
    """How far an instruction has come, which decides the rules that still apply."""

    NEW = "new"
    """It has no certification: every rule applies."""
    RESERVED = "reserved"
    """The certification is stored and about to be sent, and its amount is already reserved."""
    CERTIFIED = "certified"
    """Its certification is on the ledger: only expiry or a revocation takes it back."""


class Profile(StrEnum):
    STRICT = "strict"
    CIP = "cip"
    """Follow the CIP exactly as written, which lets an agent escape its limits."""


@dataclass(frozen=True, slots=True)
class IssuerKeyLimit:
    amount: int
    period_seconds: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Policy:
    """The operator's choices, for one instrument."""

    chain: str
    profile: Profile = Profile.STRICT
    decimals: int = 10
    instrument_id_hash: bytes | None = None
    did_methods: frozenset[str] = frozenset()
    trusted_namespaces: frozenset[str] = frozenset()
    trusted_issuers: frozenset[str] = frozenset()
    issuer_key_limit: IssuerKeyLimit | None = None
    ticker: str | None = None
    merchants: Mapping[str, str] = field(default_factory=dict, hash=False)
    """Parties, by the names that stand for them in a grant."""


class Requirement(StrEnum):
    INTENT = "intent"
    CART = "cart"
    APPROVED_CART = "approved_cart"
    GRANT = "grant"


@dataclass(frozen=True, slots=True, kw_only=True)
class Enrolment:
    """The operator's record that a DID has this party and this controller."""

    did: str
    party: str
    controller: str | None = None
    instrument: Instrument | None = None
    requires: frozenset[Requirement] = frozenset()

    @property
    def governed(self) -> bool:
        """Whether the party cannot send without the agent keys."""
        return bool(self.controller or self.requires)


@dataclass(frozen=True, slots=True)
class Revocation:
    subject: str
    """A canonical DID, or a root in lower-case hex."""
    signer: str | None = None
    """Who revoked, or `None` for the operator.

    Anyone else's revocation counts only where the signer is an authority.
    """
    agent: str | None = None
    """An agent that the signer once controlled, and for which the revocation still counts."""

    def counts(self, signers: Container[str | None], agent: str | None) -> bool:
        """Whether it stops a payment of `agent`, whose authorities are `signers`."""
        return self.agent == agent if self.agent else self.signer is None or self.signer in signers


@dataclass(frozen=True, slots=True, kw_only=True)
class Identity:
    """What resolving a DID showed."""

    signing_keys: tuple[bytes, ...] = ()
    controllers: tuple[str, ...] = ()
    active: bool = True


@dataclass(frozen=True, slots=True)
class NotFound:
    """A definite answer that something does not exist. An outage is never reported this way."""

    cause: str


@dataclass(frozen=True, slots=True)
class TooLarge:
    """A bundle whose download was stopped at the limit."""


@dataclass(frozen=True, slots=True)
class RegisteredGrant:
    hash: str
    """The hash under which the grant is stored."""
    signed: SignedGrant | None
    """The signed grant, or `None` if what is stored is not a valid grant."""
    revoked_at: int | None = None
    """The newest record time that the store had seen when it was revoked."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Evidence:
    enrolments: tuple[Enrolment, ...] = ()
    revocations: frozenset[Revocation] = frozenset()
    identities: Mapping[str, Identity | NotFound] = field(default_factory=dict)
    """The identities by canonical DID. A DID that is absent has not been resolved yet."""
    bundle: bytes | NotFound | TooLarge | None = None
    """`None` if it has not been asked for yet."""
    grants: tuple[RegisteredGrant, ...] = ()
    """The known ancestors of the grant that the meta cites, followed by that grant."""
    recorded_at: int | None = None
    """The instruction's record time."""
    first_payment: FirstPayment | None = None
    """Present if the sender has used the transfer's idempotency key before."""
