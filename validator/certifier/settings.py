"""The daemon's settings: a TOML file, with overrides from the environment."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from resolvers import ResolverSettings
from resolvers.resolver import lacking_for
from resolvers.settings import ConfigPath, Section, parse_service_url
from validator.fields import Bytes32, InstrumentId, RegistrySettings
from validator.files import first_fault, read_text
from validator.ledger import LedgerSettings
from validator.ledger.settings import Address
from validator.mandates import Instrument, Malformed
from validator.mandates.bodies import choose_instrument
from validator.rules import Policy
from validator.store.database import SQLITE

MAX_CONFIG_BYTES = 1024 * 1024

ENVIRONMENT_PREFIX = "CANTON_MANDATE_"


class SettingsError(Exception):
    """One line that names the wrong setting."""


class InstrumentSettings(InstrumentId):
    decimals: int = Field(10, ge=0, le=18)
    instrument_id_hash: Bytes32 | None = None
    reference_token: bool = False
    """Whether it is an instrument of the reference token, whose registry API we then serve."""


class StoreSettings(Section):
    url: str = Field(f"{SQLITE}canton-mandate.db", validate_default=True)

    @field_validator("url")
    @classmethod
    def _beside_the_config(cls, url: str, info: ValidationInfo) -> str:
        path = url.removeprefix(SQLITE)
        if not url.startswith(SQLITE) or not path:
            raise ValueError(f"a store's URL is {SQLITE}PATH")
        return SQLITE + str(Path((info.context or {}).get("folder", ".")).absolute() / path)


class CertifierSettings(Section):
    max_in_flight: int = Field(64, ge=1, le=10_000)
    """Commands sent and not yet answered."""
    max_time_age_seconds: float = Field(3, gt=0, le=60)
    """How stale the synchronizer's time may be before it is asked for."""
    drain_seconds: float = Field(180, ge=0)
    """How long a command from a lost store may still take to land."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"


class ApiSettings(Section):
    enabled: bool = True
    address: Address = "127.0.0.1:8202"
    public_url: Annotated[str, AfterValidator(parse_service_url)] | None = None
    """Where callers reach it, if that is not `address`. They sign this into each request."""
    cert_file: ConfigPath | None = None
    key_file: ConfigPath | None = None
    operator_token: SecretStr | None = Field(None, min_length=32)
    """Without one, the operator's routes are closed."""
    requests_per_second: float = Field(100, gt=0)
    """For each client address, with a burst of two seconds' worth."""
    bundles_per_caller: int = Field(1000, ge=1)
    revocations_per_signer: int = Field(10_000, ge=1)

    @model_validator(mode="after")
    def _tls_needs_both(self) -> Self:
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together")
        return self


class Settings(Section):
    registry: RegistrySettings
    instruments: tuple[InstrumentSettings, ...] = Field(min_length=1)
    ledger: LedgerSettings = LedgerSettings()
    store: StoreSettings = Field(default_factory=dict, validate_default=True)
    resolvers: ResolverSettings = ResolverSettings()
    certifier: CertifierSettings = CertifierSettings()
    api: ApiSettings = ApiSettings()

    @model_validator(mode="after")
    def _methods_have_resolvers(self) -> Self:
        for method in sorted(self.registry.did_methods):
            if lacking := lacking_for(method, self.resolvers):
                raise ValueError(f"registry.did_methods: {method} needs {lacking}")
        return self

    @field_validator("instruments")
    @classmethod
    def _distinct(cls, listed: tuple[InstrumentSettings, ...]) -> tuple[InstrumentSettings, ...]:
        if len({each.instrument for each in listed}) < len(listed):
            raise ValueError("an instrument is listed twice")
        if len({each.admin for each in listed if each.reference_token}) > 1:
            raise ValueError(
                "a registry API has one admin, so reference_token is for one admin only"
            )
        return listed

    @property
    def decimals(self) -> dict[Instrument, int]:
        return {each.instrument: each.decimals for each in self.instruments}

    def instrument_named(self, name: str | None) -> Instrument:
        return choose_instrument(name, self.decimals)

    def policies(self, namespace: str | None) -> dict[Instrument, Policy]:
        """Each instrument's policy, on a participant with this namespace."""
        return {
            each.instrument: self.registry.policy(each.decimals, each.instrument_id_hash, namespace)
            for each in self.instruments
        }


def load_settings(path: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    """Read a config file. `CANTON_MANDATE_LEDGER__ADDRESS` overrides `ledger.address`."""
    try:
        tables = _parse_toml(read_text(path, limit=MAX_CONFIG_BYTES))
    except Malformed as error:
        raise SettingsError(f"{path}: {error}") from None

    sources = {}
    for variable, text in sorted(environment.items()):
        names = variable.removeprefix(ENVIRONMENT_PREFIX).lower().split("__")
        if variable.startswith(ENVIRONMENT_PREFIX) and (
            len(names) > 1 or names[0] in Settings.model_fields
        ):
            try:
                _override(tables, names, text)
            except Malformed as error:
                raise SettingsError(f"{variable}: {error}") from None
            sources[".".join(names) + "."] = variable

    try:
        return Settings.model_validate(tables, context={"folder": path.parent})
    except ValidationError as error:
        place, fault = first_fault(error, Settings)
        unknown = fault.startswith("unknown name")
        source = next(
            (
                variable
                for name, variable in sources.items()
                if f"{place}.".startswith(name) or (unknown and name.startswith(f"{place}."))
            ),
            path,
        )
        raise SettingsError(": ".join(filter(None, [str(source), place, fault]))) from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise Malformed("not TOML: it is nested too deeply") from None
    except ValueError as error:
        raise Malformed(f"not TOML: {str(error).partition(';')[0]}") from None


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
