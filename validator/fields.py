"""Validated values and tables that settings, cases and the HTTP API share."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from resolvers.settings import Section
from validator.mandates import Instrument
from validator.mandates.dids import parse_did, parse_party, parse_subject
from validator.mandates.forms import parse_bytes32, parse_text, parse_u128
from validator.mandates.grants import MERCHANT_NAME, TICKER
from validator.rules import Enrolment, IssuerKeyLimit, Policy, Profile, Requirement

Text = Annotated[str, BeforeValidator(parse_text)]
Did = Annotated[str, BeforeValidator(parse_did)]
Party = Annotated[str, BeforeValidator(parse_party)]
Subject = Annotated[str, BeforeValidator(parse_subject)]
Units = Annotated[int, BeforeValidator(parse_u128)]
Bytes32 = Annotated[bytes, BeforeValidator(parse_bytes32)]
Ticker = Annotated[str, Field(pattern=f"^{TICKER}$")]
Method = Annotated[str, Field(pattern=r"^[a-z0-9]+$")]
Namespace = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")]

_TEN_YEARS = 10 * 366 * 86_400


class InstrumentId(Section):
    admin: Party
    """The party that administers the token."""
    id: Text
    """The instrument's id in the token standard, such as `USDX`."""

    @property
    def instrument(self) -> Instrument:
        return Instrument(self.admin, self.id)


class EnrolmentRecord(Section):
    did: Did
    party: Party
    controller: Did | None = None
    instrument: InstrumentId | None = None
    requires: frozenset[Requirement] = frozenset()

    @property
    def enrolment(self) -> Enrolment:
        return Enrolment(
            did=self.did,
            party=self.party,
            controller=self.controller,
            instrument=self.instrument.instrument if self.instrument else None,
            requires=self.requires,
        )


class IssuerKeyLimitSettings(Section):
    amount: Units
    """The most that may be spent in the period, in smallest units."""
    period_seconds: int = Field(gt=0, le=_TEN_YEARS)
    """The length of the rolling period."""


class RegistrySettings(Section):
    chain: str = Field(pattern=r"^[-a-z0-9]{3,8}:[-_a-zA-Z0-9]{1,128}$")
    """This network's CAIP-2 id, such as `canton:devnet`. A delegation must list it."""
    profile: Profile = Profile.STRICT
    """Which rules apply.

    `cip` leaves out the rules that stop an agent from escaping its limits, as
    docs/reference/rules.md explains.
    """
    did_methods: frozenset[Method] = frozenset({"key"})
    """The DID methods that the validator may resolve."""
    trusted_namespaces: frozenset[Namespace] | None = None
    """In these namespaces, a party belongs to a DID that is not enrolled if the party's hint
    matches the DID. The default is the participant's own namespace.
    """
    trusted_issuers: frozenset[Did] = frozenset()
    """The DIDs that may authorise any agent's payments, as its controller can."""
    issuer_key_limit: IssuerKeyLimitSettings | None = None
    """Limits the total that carts signed by any one key may spend in a rolling period."""
    merchants: dict[Annotated[str, Field(pattern=f"^{MERCHANT_NAME}$")], Party] = Field(
        default_factory=dict
    )
    """Names for merchants.

    With `{shop = PARTY}`, `urn:x402:merchant:shop` in a grant stands for that party.
    """

    def namespaces(self, own: str | None) -> frozenset[str]:
        if self.trusted_namespaces is not None:
            return self.trusted_namespaces
        return frozenset([own] if own else [])

    def policy(
        self,
        decimals: int,
        id_hash: bytes | None,
        namespace: str | None = None,
        ticker: str | None = None,
    ) -> Policy:
        limit = self.issuer_key_limit
        return Policy(
            chain=self.chain,
            profile=self.profile,
            decimals=decimals,
            instrument_id_hash=id_hash,
            did_methods=self.did_methods,
            trusted_namespaces=self.namespaces(namespace),
            trusted_issuers=self.trusted_issuers,
            issuer_key_limit=IssuerKeyLimit(limit.amount, limit.period_seconds) if limit else None,
            ticker=ticker,
            merchants=self.merchants,
        )
