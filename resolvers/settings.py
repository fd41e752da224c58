"""Where the resolvers may go, and within what limits."""

import ssl
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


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


ConfigPath = Annotated[Path, AfterValidator(_beside_the_config)]
"""A path that is relative to the config file, whose folder is in the validation context."""
CertificateFile = Annotated[ConfigPath, AfterValidator(_certificates)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class HostSettings(Section):
    """One host, or all below a domain (`*.example.com`), or any (`*`)."""

    name: Annotated[str, AfterValidator(_host_pattern)]
    allow_private: bool = False
    """Whether it may resolve to a private, loopback or link-local address."""
    ca_file: CertificateFile | None = None
    """Trusted for this host in place of the public roots."""
    pins: tuple[Annotated[str, AfterValidator(_fingerprint)], ...] = ()
    """If any are given, its certificate must be one of them."""


class ResolverSettings(Section):
    hosts: tuple[HostSettings, ...] = ()
    """The only hosts that a sender can make the validator contact."""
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
