"""Where the resolvers may go, and within what limits."""

import ipaddress
import ssl
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator


def _beside_the_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _certificates(path: Path) -> Path:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise ValueError(f"{path} holds no PEM certificate") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    return path


def _fingerprint(text: str) -> str:
    digits = text.replace(":", "").lower()
    if len(digits) != 64 or digits.strip("0123456789abcdef"):
        raise ValueError("a pin is a certificate's SHA-256 fingerprint in hex")
    return digits


def _host_pattern(text: str) -> str:
    name = text.lower()
    if name != "*" and not name.removeprefix("*.").replace(".", "").replace("-", "").isalnum():
        raise ValueError("a host is a name without scheme or port, *.domain, or *")
    return name


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def parse_service_url(text: str) -> str:
    """Plain HTTP is for this machine only."""
    try:
        url = urlsplit(text)
        host = url.hostname if url.port != 0 and not url.username and text.isprintable() else None
    except ValueError:
        host = None
    if not host or not (url.scheme == "https" or (url.scheme == "http" and is_loopback(host))):
        raise ValueError("a URL is https://HOST, or http:// on loopback, with no user name")
    return text


ConfigPath = Annotated[Path, AfterValidator(_beside_the_config)]
"""A path that is relative to the config file, whose folder is in the validation context."""
CertificateFile = Annotated[ConfigPath, AfterValidator(_certificates)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Trust(Section):
    ca_file: CertificateFile | None = None
    """Trusted here in place of the public roots."""
    pins: tuple[Annotated[str, AfterValidator(_fingerprint)], ...] = ()
    """If any are given, the server's certificate must be one of them."""


class Endpoint(Trust):
    """A service that the operator names. It may be private, and senders cannot reach it."""

    url: Annotated[str, AfterValidator(parse_service_url)] = Field(repr=False)

    @model_validator(mode="before")
    @classmethod
    def _from_url(cls, value: object) -> object:
        return {"url": value} if isinstance(value, str) else value


class HostSettings(Trust):
    """One host, or all below a domain (`*.example.com`), or any (`*`)."""

    name: Annotated[str, AfterValidator(_host_pattern)]
    allow_private: bool = False
    """Whether it may resolve to a private, loopback or link-local address."""


class ResolverSettings(Section):
    hosts: tuple[HostSettings, ...] = ()
    """The only hosts that a sender can make the validator contact."""
    tenzro_node: Endpoint | None = None
    universal_resolver: Endpoint | None = None
    ipfs_gateways: tuple[Endpoint, ...] = ()
    timeout_seconds: float = Field(10, gt=0, le=120)
    cache_seconds: float = Field(300, ge=0, le=300)
    fetches_per_host: int = Field(8, ge=1)
    fetches_per_sender: int = Field(32, ge=1)

    def host(self, name: str) -> HostSettings | None:
        """The most specific entry that covers a host."""
        labels = name.lower().split(".")
        patterns = [
            name.lower(),
            *(".".join(["*", *labels[n:]]) for n in range(1, len(labels) + 1)),
        ]
        return next((host for each in patterns for host in self.hosts if host.name == each), None)
