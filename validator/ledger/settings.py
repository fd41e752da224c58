"""How to reach a participant."""

import os
import re
import ssl
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from resolvers.settings import CertificateFile, ConfigPath, Section, is_loopback, parse_service_url
from validator.mandates import Malformed

_ADDRESS = re.compile(r"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\]):([0-9]{1,5})")


def parse_address(text: str) -> str:
    match = _ADDRESS.fullmatch(text)
    if not match or not 0 < int(match[1]) < 65536:
        raise Malformed("an address is HOST:PORT")
    return text


Address = Annotated[str, AfterValidator(parse_address)]


def _parse_user_id(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9@^$.!`\-#+'~_|:()]{1,128}", text):
        raise Malformed("a user's id has up to 128 letters, digits and any of @^$.!`-#+'~_|:()")
    return text


UserId = Annotated[str, AfterValidator(_parse_user_id)]


def _readable(path: Path) -> Path:
    if not path.is_file() or not os.access(path, os.R_OK):
        raise ValueError(f"cannot read {path}")
    return path


ReadableFile = Annotated[ConfigPath, AfterValidator(_readable)]
ServiceUrl = Annotated[str, AfterValidator(parse_service_url)]


class TlsSettings(Section):
    ca_file: CertificateFile | None = None
    """The certificates to trust, in place of the public roots."""
    cert_file: CertificateFile | None = None
    """The client's certificate, for mutual TLS. It needs `key_file`."""
    key_file: ReadableFile | None = None
    """The unencrypted private key of `cert_file`."""
    server_name: str | None = None
    """The name in the server's certificate, if that differs from the host in the address."""

    @model_validator(mode="after")
    def _key_fits(self) -> Self:
        check_key_pair(self.cert_file, self.key_file)
        return self


def _from_switch(value: object) -> object:
    return {} if value in (True, "true") else None if value in (False, "false") else value


Tls = Annotated[TlsSettings | None, BeforeValidator(_from_switch)]


def check_key_pair(cert_file: Path | None, key_file: Path | None) -> None:
    if bool(cert_file) != bool(key_file):
        raise ValueError("cert_file and key_file go together")
    try:
        if cert_file:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(cert_file, key_file, "")
    except ssl.SSLError:
        raise ValueError("key_file is not the unencrypted key of cert_file") from None


class OAuthSettings(Section):
    """OAuth 2.0's client-credentials grant."""

    token_url: ServiceUrl
    """The URL at which the identity provider issues tokens."""
    client_id: str
    """The client's id at the identity provider."""
    client_secret: SecretStr
    """The client's secret. It is best set in the environment."""
    client_auth: Literal["post", "basic"] = "post"
    """Whether the secret is sent in the request's body or by HTTP Basic authentication."""
    audience: str | None = None
    """The audience to ask for, if the identity provider needs one."""
    scope: str | None = None
    """The scope to ask for, if the identity provider needs one."""
    ca_file: CertificateFile | None = None
    """The certificates to trust for `token_url`, in place of the public roots."""


class LedgerSettings(Section):
    """How to reach a participant.

    Its fields are the `ledger` table of docs/reference/settings.md.
    """

    address: Address = "127.0.0.1:6865"
    """The host and port of the participant's Ledger API."""
    tls: Tls = None
    """Use TLS for the Ledger API. Write `true`, or a table."""
    token: SecretStr | None = None
    """An access token for the Ledger API.

    It is best set in the environment. Give at most one of `token`, `token_file` and `oauth`.
    """
    token_file: ReadableFile | None = None
    """A file that holds the access token."""
    oauth: OAuthSettings | None = None
    """Get access tokens with OAuth 2.0 client credentials."""
    allow_plaintext_token: bool = False
    """Allow a token to be sent without TLS to an address that is not loopback."""
    user_id: UserId | None = None
    """The ledger user.

    The default is the token's user, or `canton-mandate` if there is no token.
    """
    synchronizer: str | None = Field(None, pattern=r"^[!-~]{1,255}$")
    """The id of the synchronizer on which new parties are hosted, if the participant is connected
    to several. By default they are hosted where the token is.
    """
    admin_address: Address | None = None
    """The host and port of the participant's Admin API.

    With it, asking for the time costs no transaction.
    """
    admin_tls: Tls = None
    """Use TLS for the Admin API. Write `true`, or a table."""
    timeout_seconds: float = Field(60, gt=0, le=600)
    """How long one call to the participant may take."""

    @property
    def is_authenticated(self) -> bool:
        return bool(self.token or self.token_file or self.oauth)

    @model_validator(mode="after")
    def _token_is_safe(self) -> Self:
        if sum(map(bool, (self.token, self.token_file, self.oauth))) > 1:
            raise ValueError("give one of token, token_file and oauth")
        exposed = not self.tls and not is_loopback(self.address.rpartition(":")[0])
        if self.is_authenticated and exposed and not self.allow_plaintext_token:
            raise ValueError("the token would cross the network unprotected: set tls")
        return self
