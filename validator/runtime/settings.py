"""The daemon's settings: a TOML file, with overrides from the environment."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from resolvers import ResolverSettings
from resolvers.resolver import lacking_for
from resolvers.settings import CertificateFile, ConfigPath, Section
from validator.fields import Bytes32, Did, InstrumentId, Party, RegistrySettings, Text, Ticker
from validator.files import first_fault, read_text
from validator.ledger import LedgerSettings
from validator.ledger.settings import Address, ReadableFile, ServiceUrl, check_key_pair
from validator.mandates import Instrument, Malformed
from validator.mandates.amounts import LEDGER_DECIMALS
from validator.mandates.bodies import choose_instrument
from validator.mandates.grants import TICKER
from validator.rules import Policy, Profile
from validator.runtime.webhook_settings import WebhookSettings
from validator.store import Store
from validator.store.database import POSTGRESQL, SQLITE, URL_FORMS

S = TypeVar("S", bound=Section)

MAX_CONFIG_BYTES = 1024 * 1024

ENVIRONMENT_PREFIX = "CANTON_MANDATE_"


class SettingsError(Exception):
    """One line that names the wrong setting."""


class ProviderSettings(Section):
    """For a CIP-0112 token whose accounts can require their provider's approval."""

    party: Party
    registry_url: ServiceUrl
    """The token's registry API, for choice contexts."""
    ca_file: CertificateFile | None = None
    account_id: Text = "agent"
    """The id of the account that we provide to each governed party."""


class SignerSettings(Section):
    """For any token: each agent's party is external, and cannot act without our signature."""

    key_file: ReadableFile
    former_keys: tuple[Bytes32, ...] = ()
    """Public keys that we have signed with before, by which we know our older payments."""
    max_seconds: float = Field(300, gt=0, le=3600)
    """How long a payment may take to reach the ledger. What we sign is void after that."""
    sign_seconds: float = Field(60, gt=0, le=3600)
    """How long a prepared transaction waits for the agent's signature."""
    preapproval_packages: frozenset[Annotated[str, Field(pattern="^[0-9a-f]{64}$")]] = frozenset()


class InstrumentSettings(InstrumentId):
    decimals: int = Field(10, ge=0, le=18)
    instrument_id_hash: Bytes32 | None = None
    ticker: Ticker | None = None
    reference_token: bool = False
    """Whether it is an instrument of the reference token, whose registry API we then serve."""
    provider: ProviderSettings | None = None
    signer: SignerSettings | None = None
    """Without either of these, we are the instrument's admin, and certify at its gate."""
    registry_url: ServiceUrl | None = None
    """The token's own registry API, for wallets and for external parties."""
    registry_ca_file: CertificateFile | None = None

    @property
    def party(self) -> str:
        """As whom we read and act."""
        return self.provider.party if self.provider else self.admin

    @property
    def registry_api(self) -> tuple[str | None, Path | None]:
        """Its URL, and the file of the authorities that are trusted for it."""
        if self.provider:
            return self.provider.registry_url, self.provider.ca_file
        return self.registry_url, self.registry_ca_file

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        if self.provider and self.reference_token:
            raise ValueError("the reference token has the gate, and no provider")
        if self.signer and (self.provider or self.reference_token):
            raise ValueError(
                "an instrument with a signer has no provider and is no reference token"
            )
        if self.signer and not self.registry_url:
            raise ValueError("a signer needs the token's registry_url")
        if self.signer and self.decimals > LEDGER_DECIMALS:
            raise ValueError(f"the ledger has at most {LEDGER_DECIMALS} decimals")
        return self


class StoreSettings(Section):
    url: str = Field(f"{SQLITE}canton-mandate.db", validate_default=True, repr=False)
    lossless_failover: bool = False
    """The operator's word that a promoted PostgreSQL standby has every commit."""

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
    """Transactions sent and not yet answered. One sender gets half of them at most."""
    max_batch: int = Field(100, ge=1, le=1000)
    """Verdicts in one transaction."""
    max_time_age_seconds: float = Field(3, gt=0, le=60)
    """How stale the synchronizer's time may be before it is asked for."""
    drain_seconds: float = Field(180, ge=0)
    """How long a command from a lost store may still take to land."""
    rejection_bytes_per_hour: int = Field(1_000_000, ge=1)
    """The traffic that one enrolled sender, or all others together, can make us waste."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"


class ExternalPartySettings(Section):
    synchronizer: Text | None = None
    """Needed only if the participant is connected to several."""
    time_party: Party | None = None
    """An ordinary party that we may act as, to learn the time without the Admin API."""
    ledger_user: Text | None = None
    """The daemon's, which enrolling then allows to read and execute as each new party."""
    max_open: int = Field(256, ge=1, le=1000)
    """Transactions of one party that are not yet on the ledger."""
    max_unmandated_per_day: int = Field(1000, ge=1)
    """Of one party: refusals, lapses, and transactions that no mandate pays for."""


class ApiSettings(Section):
    enabled: bool = True
    address: Address = "127.0.0.1:8202"
    public_url: ServiceUrl | None = None
    """Where callers reach it, if that is not `address`. They sign this into each request."""
    cert_file: CertificateFile | None = None
    key_file: ReadableFile | None = None
    operator_token: SecretStr | None = Field(None, min_length=32)
    """Without one, the operator's routes are closed."""
    requests_per_second: float = Field(100, gt=0)
    """For each client address, with a burst of two seconds' worth."""
    bundles_per_caller: int = Field(1000, ge=1)
    grants_per_caller: int = Field(10_000, ge=1)
    revocations_per_signer: int = Field(10_000, ge=1)

    @model_validator(mode="after")
    def _tls_needs_both(self) -> Self:
        check_key_pair(self.cert_file, self.key_file)
        return self


class X402Settings(Section):
    receipt_keys: ConfigPath
    verify_seconds: float = Field(10, gt=0, le=25)
    """How long `/verify` waits for the transfer and its verdict."""
    settle_seconds: float = Field(30, gt=0, le=50)
    """How long `/settle` waits for the ledger."""


class OwnerSettings(Section):
    """Someone who may enrol agents of its own, with no operator's token."""

    did: Did
    max_agents: int = Field(10, ge=0, le=100_000)
    """An agent that is revoked gives its place back."""


class Settings(Section):
    mode: Literal["enforce", "shadow"] = "enforce"
    """`shadow` lets everything through, and records what it would have refused."""
    registry: RegistrySettings
    instruments: tuple[InstrumentSettings, ...] = Field(min_length=1)
    ledger: LedgerSettings = LedgerSettings()
    store: StoreSettings = Field(default_factory=dict, validate_default=True)
    resolvers: ResolverSettings = ResolverSettings()
    certifier: CertifierSettings = CertifierSettings()
    api: ApiSettings = ApiSettings()
    external_parties: ExternalPartySettings = ExternalPartySettings()
    owners: tuple[OwnerSettings, ...] = ()
    names_file: ConfigPath | None = None
    """Names for DIDs and parties, which the console shows."""
    webhooks: WebhookSettings = WebhookSettings()
    x402: X402Settings | None = None
    """With this, x402 transfers are held, and the API serves the facilitator."""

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
    try:
        tables = _parse_toml(read_text(path, limit=MAX_CONFIG_BYTES))
    except Malformed as error:
        raise SettingsError(f"{path}: {error}") from None

    return _validate(Settings, tables, path, path.parent, environment)


class _WalletSettings(Section):
    ledger: LedgerSettings = LedgerSettings()


def ledger_from_environment(address: str | None) -> LedgerSettings:
    """A wallet's connection: the `ledger` settings in the environment, and perhaps an address."""
    prefix = f"{ENVIRONMENT_PREFIX}LEDGER__"
    environment = {name: text for name, text in os.environ.items() if name.startswith(prefix)}
    if address:
        environment[f"{prefix}ADDRESS"] = address
    return _validate(_WalletSettings, {}, "the environment", Path(), environment).ledger


def _validate(
    model: type[S],
    tables: dict[str, Any],
    origin: object,
    folder: Path,
    environment: Mapping[str, str],
) -> S:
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
