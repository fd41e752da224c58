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
    """The certificates to trust for this server, in place of the public roots."""
    pins: tuple[Annotated[str, AfterValidator(_fingerprint)], ...] = ()
    """SHA-256 fingerprints, one of which the server's certificate must have.

    List the next certificate's fingerprint before a renewal.
    """


class Endpoint(Trust):
    """A service that the operator names. It may be private, and senders cannot reach it."""

    url: Annotated[str, AfterValidator(parse_service_url)] = Field(repr=False)
    """The service's URL. It may be a private address, and on loopback it may be plain HTTP."""

    @model_validator(mode="before")
    @classmethod
    def _from_url(cls, value: object) -> object:
        return {"url": value} if isinstance(value, str) else value


class HostSettings(Trust):
    """One host, or all below a domain (`*.example.com`), or any (`*`)."""

    name: Annotated[str, AfterValidator(_host_pattern)]
    """`example.com`, `*.example.com` or `*`, on any port. The most specific entry applies."""
    allow_private: bool = False
    """Whether the host may resolve to a private, loopback or link-local address.

    The validator connects to the same address that it checked.
    """


class ResolverSettings(Section):
    hosts: tuple[HostSettings, ...] = ()
    """The only hosts that a did:web or a `mandate_uri` may name, or redirect to."""
    tenzro_node: Endpoint | None = None
    """The JSON-RPC endpoint that resolves did:tenzro and did:pdis."""
    universal_resolver: Endpoint | None = None
    """The endpoint that resolves the DID methods which have no resolver built in."""
    ipfs_gateways: tuple[Endpoint, ...] = ()
    """The endpoints that are tried in turn for an `ipfs://` bundle that was not handed in."""
    timeout_seconds: float = Field(10, gt=0, le=120)
    """How long a whole fetch may take, including its redirects and its time in the queue."""
    cache_seconds: float = Field(300, ge=0, le=300)
    """How long a DID document is cached."""
    fetches_per_host: int = Field(8, ge=1)
    """How many fetches may run at once against one host.

    An endpoint takes four times as many, but no more than this number from one sender.
    """
    fetches_per_sender: int = Field(32, ge=1)
    """How many fetches may run at once for one sender, over all hosts and endpoints."""

    def host(self, name: str) -> HostSettings | None:
        """The most specific entry that covers a host."""
        labels = name.lower().split(".")
        patterns = [
            name.lower(),
            *(".".join(["*", *labels[n:]]) for n in range(1, len(labels) + 1)),
        ]
        return next((host for each in patterns for host in self.hosts if host.name == each), None)
