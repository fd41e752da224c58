"""The daemon's settings: a TOML file, with overrides from the environment."""

import os
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

from pydantic import (
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from resolvers import ResolverSettings
from resolvers.resolver import lacking_for
from resolvers.settings import CertificateFile, ConfigPath, Section
from validator.fields import Did, Party, RegistrySettings, Text
from validator.ledger import LedgerSettings
from validator.ledger.settings import Address, ReadableFile, ServiceUrl, check_key_pair
from validator.mandates import Instrument
from validator.mandates.bodies import choose_instrument
from validator.mandates.grants import TICKER
from validator.rules import Policy, Profile
from validator.runtime.config_file import (
    ENVIRONMENT_PREFIX,
    MAX_CONFIG_BYTES,  # noqa: F401 (it was released in this module)
    SettingsError,  # noqa: F401 (likewise)
    read_tables,
    validate,
)
from validator.runtime.instrument_settings import (
    InstrumentSettings,
    ProviderSettings,  # noqa: F401 (likewise)
    SignerSettings,
)
from validator.runtime.webhook_settings import WebhookSettings
from validator.store import Store
from validator.store.database import POSTGRESQL, SQLITE, URL_FORMS


class StoreSettings(Section):
    url: str = Field(f"{SQLITE}canton-mandate.db", validate_default=True, repr=False)
    """An SQLite file, or a PostgreSQL database as docs/reference/stores.md describes.

    A fourth slash after `sqlite:` makes the path absolute.
    """
    lossless_failover: bool = False
    """Set this only if a promoted PostgreSQL standby always has every commit.

    A failover then needs no `confirm`.
    """

    @field_validator("url")
    @classmethod
    def _beside_the_config(cls, url: str, info: ValidationInfo) -> str:
        if url.startswith(POSTGRESQL):
            return url
        path = url.removeprefix(SQLITE)
        if not url.startswith(SQLITE) or not path:
            raise ValueError(f"a store's URL is {URL_FORMS}")
        return SQLITE + str(Path((info.context or {}).get("folder", ".")).absolute() / path)

    def open(self, *, create: bool = True) -> Store:
        return Store(self.url, lossless_failover=self.lossless_failover, create=create)


class CertifierSettings(Section):
    max_in_flight: int = Field(128, ge=1, le=10_000)
    """How many transactions may await the ledger's answer at once.

    One sender gets at most half of them.
    """
    max_batch: int = Field(100, ge=1, le=1000)
    """How many verdicts one transaction may carry."""
    max_time_age_seconds: float = Field(3, gt=0, le=60)
    """How old the last known synchronizer time may be before the validator asks for it again."""
    drain_seconds: float = Field(180, ge=0)
    """How long a command that was sent before a store was lost may still take to reach the ledger.
    """
    rejection_bytes_per_hour: int = Field(1_000_000, ge=1)
    """How much synchronizer traffic the validator spends on rejecting one enrolled sender's
    transfers. All senders that are not enrolled share one such budget.
    """
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe kind of message that is logged."""
    log_format: Literal["text", "json"] = "text"
    """Whether each log line is plain text or a JSON object."""


class ExternalPartySettings(Section):
    synchronizer: Text | None = None
    """The synchronizer on which the parties are hosted and sign.

    The default is `ledger.synchronizer`, or the only one that the participant is connected to.
    """
    time_party: Party | None = None
    """An ordinary party that the validator may act as, to learn the time without the Admin API.

    The default is the admin or the provider of an instrument that has no `signer`.
    """
    ledger_user: Text | None = None
    """The validator's ledger user. Enrolling lets this user read and execute as each new party."""
    max_open: int = Field(256, ge=1, le=1000)
    """How many transactions of one kind a party may have under way."""
    max_unmandated_per_day: int = Field(1000, ge=1)
    """A daily limit, for each party, on the transactions that spend no budget.

    It applies separately to payments that were refused, lapsed or sent to the owner; to merges and
    splits; and to each kind of answer to an offer.
    """


class ApiSettings(Section):
    enabled: bool = True
    """Whether the validator serves its HTTP API."""
    address: Address = "127.0.0.1:8202"
    """The host and port on which it listens."""
    public_url: ServiceUrl | None = None
    """The URL at which callers reach the API, if that is not `address`.

    Callers sign its host into each request.
    """
    cert_file: CertificateFile | None = None
    """The certificate with which to serve HTTPS. It needs `key_file`."""
    key_file: ReadableFile | None = None
    """The unencrypted private key of `cert_file`."""
    operator_token: SecretStr | None = Field(None, min_length=32)
    """The secret that opens the operator's routes, which are closed without it.

    It has at least 32 characters, and is best set in the environment.
    """
    requests_per_second: float = Field(100, gt=0)
    """The rate allowed to each client address, with a burst of twice as many.

    Revocations, the facilitator and the operator's routes are each counted separately.
    `X-Forwarded-For` is believed only from 127.0.0.1.
    """
    bundles_per_caller: int = Field(1000, ge=1)
    """How many bundles the validator keeps for one caller.

    A bundle stops counting when it expires or is revoked, when a payment cites its cart, or when
    its intent is spent.
    """
    grants_per_caller: int = Field(10_000, ge=1)
    """How many grants the validator keeps for one caller.

    A grant stops counting when it expires or is revoked. A grant for a single payment also stops
    counting once that payment is on the ledger.
    """
    revocations_per_signer: int = Field(10_000, ge=1)
    """How many revocations the validator keeps for one signer.

    A controller can revoke its agents' DIDs even beyond this limit.
    """

    @model_validator(mode="after")
    def _tls_needs_both(self) -> Self:
        check_key_pair(self.cert_file, self.key_file)
        return self


class X402Settings(Section):
    receipt_keys: ConfigPath
    """The file of keys that sign receipts, from `receipt keygen`."""
    verify_seconds: float = Field(10, gt=0, le=25)
    """How long `/x402/verify` waits for the transfer and its verdict."""
    settle_seconds: float = Field(30, gt=0, le=50)
    """How long `/x402/settle` waits for the ledger before it answers `settlement_pending`."""


class OwnerSettings(Section):
    """Someone who may enrol agents of its own, with no operator's token."""

    did: Did
    """The owner's DID. It becomes the controller of the agents that the owner enrols."""
    max_agents: int = Field(10, ge=0, le=100_000)
    """How many agents the owner may have.

    A revoked agent stops counting, until the owner has had ten times this many.
    """


class Settings(Section):
    mode: Literal["enforce", "shadow"] = "enforce"
    """`enforce` stops the payments that break a rule.

    `shadow` lets payments through unless they are expired or repeated, and records what it would
    have rejected.
    """
    registry: RegistrySettings
    """This table says which network the validator is on, and whom it trusts."""
    instruments: tuple[InstrumentSettings, ...] = Field(min_length=1)
    """Each `[[instruments]]` table names a token whose payments the validator judges.

    There must be at least one. An instrument that is added later is followed from the ledger's
    beginning, or from where the pruned history ends.
    """
    ledger: LedgerSettings = LedgerSettings()
    """This table says how to reach the participant."""
    store: StoreSettings = Field(default_factory=dict, validate_default=True)
    """This table says where the validator keeps enrolments, totals and verdicts."""
    resolvers: ResolverSettings = ResolverSettings()
    """This table says where the validator may fetch DID documents and bundles.

    An endpoint (`tenzro_node`, `universal_resolver` or a gateway) is written as a table, or just as
    its URL.
    """
    certifier: CertifierSettings = CertifierSettings()
    """This table tunes the certifier, which is the part of the validator that judges payments."""
    api: ApiSettings = ApiSettings()
    """This table sets up the HTTP API."""
    external_parties: ExternalPartySettings = ExternalPartySettings()
    """This table applies to agents whose parties are external, such as those from `agent add`.

    An external party is one that signs with keys which the participant does not hold.
    """
    owners: tuple[OwnerSettings, ...] = ()
    """Each `[[owners]]` table names someone who may enrol agents of their own, without the
    operator's token.
    """
    names_file: ConfigPath | None = None
    """A file of names for DIDs and parties, which the console shows."""
    webhooks: WebhookSettings = WebhookSettings()
    """This table says where the validator may send webhooks."""
    x402: X402Settings | None = None
    """With this table, the validator holds each x402 payment until its merchant settles it, and the
    API serves the facilitator. Without it, such a payment is certified at once.
    """

    @model_validator(mode="after")
    def _methods_have_resolvers(self) -> Self:
        for method in sorted(self.registry.did_methods):
            if lacking := lacking_for(method, self.resolvers):
                raise ValueError(f"registry.did_methods: {method} needs {lacking}")
        return self

    @model_validator(mode="after")
    def _signers_can_work(self) -> Self:
        if self.signers and self.registry.profile is not Profile.STRICT:
            raise ValueError("a signer needs the strict profile, or it would sign any transfer")
        if not self.time_party and not self.ledger.admin_address:
            raise ValueError(
                "to learn the synchronizer's time, a signer needs ledger.admin_address or"
                " external_parties.time_party"
            )
        return self

    @field_validator("instruments")
    @classmethod
    def _distinct(cls, listed: tuple[InstrumentSettings, ...]) -> tuple[InstrumentSettings, ...]:
        if len({each.instrument for each in listed}) < len(listed):
            raise ValueError("an instrument is listed twice")
        tickers = [each.ticker for each in listed if each.ticker]
        if len(set(tickers)) < len(tickers):
            raise ValueError("two instruments have one ticker")
        if len({each.admin for each in listed if each.reference_token}) > 1:
            raise ValueError(
                "a registry API has one admin, so reference_token is for one admin only"
            )
        return listed

    @cached_property
    def by_instrument(self) -> dict[Instrument, InstrumentSettings]:
        return {each.instrument: each for each in self.instruments}

    @cached_property
    def followed(self) -> dict[Instrument, InstrumentSettings]:
        """Those whose instructions we see as one fixed party: the admin or the provider."""
        return {each.instrument: each for each in self.instruments if not each.signer}

    @cached_property
    def signers(self) -> dict[Instrument, SignerSettings]:
        return {each.instrument: each.signer for each in self.instruments if each.signer}

    @cached_property
    def agent_quotas(self) -> dict[str, int]:
        return {each.did: each.max_agents for each in self.owners}

    @property
    def time_party(self) -> str:
        """Empty if the time can come only from the Admin API."""
        own = (each.party for each in self.followed.values())
        return self.external_parties.time_party or next(own, "")

    @property
    def decimals(self) -> dict[Instrument, int]:
        return {each.instrument: each.decimals for each in self.instruments}

    def ticker_of(self, ours: InstrumentSettings) -> str | None:
        """What grants call an instrument: by default its id, unless that could mean another."""
        others = [each for each in self.instruments if each is not ours]
        name = ours.id.upper() if ours.signer else ours.id  # Canton Coin's id is Amulet.
        is_shared = any(name in (each.id, each.ticker) for each in others)
        is_shared |= any(each.signer and each.id.upper() == name for each in others)
        return ours.ticker or (name if re.fullmatch(TICKER, name) and not is_shared else None)

    def instrument_named(self, name: str | None) -> Instrument:
        return choose_instrument(name, self.decimals)

    def policies(self, namespace: str | None) -> dict[Instrument, Policy]:
        """Each instrument's policy, on a participant with this namespace."""
        return {
            each.instrument: self.registry.policy(
                each.decimals, each.instrument_id_hash, namespace, self.ticker_of(each)
            )
            for each in self.instruments
        }


def load_settings(path: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    """Read a config file. `CANTON_MANDATE_LEDGER__ADDRESS` overrides `ledger.address`."""
    return validate(Settings, read_tables(path), path, path.parent, environment)


class _WalletSettings(Section):
    ledger: LedgerSettings = LedgerSettings()


def ledger_from_environment(address: str | None) -> LedgerSettings:
    """Read a wallet's `ledger` settings from the `CANTON_MANDATE_LEDGER__` variables.

    If `address` is given, it overrides the one in the environment.
    """
    prefix = f"{ENVIRONMENT_PREFIX}LEDGER__"
    environment = {name: text for name, text in os.environ.items() if name.startswith(prefix)}
    if address:
        environment[f"{prefix}ADDRESS"] = address
    return validate(_WalletSettings, {}, "the environment", Path(), environment).ledger
