"""The settings of one token, and of its way in."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from resolvers.settings import CertificateFile, Section
from validator.fields import Bytes32, InstrumentId, Party, Text, Ticker
from validator.ledger.settings import ReadableFile, ServiceUrl
from validator.mandates.amounts import LEDGER_DECIMALS


class ProviderSettings(Section):
    """For a CIP-0112 token whose accounts can require their provider's approval."""

    party: Party
    """The party as which the validator provides the accounts and approves transfers."""
    registry_url: ServiceUrl
    """The URL of the token's registry API, without `/registry`."""
    ca_file: CertificateFile | None = None
    """The certificates to trust for `registry_url`, in place of the public roots."""
    account_id: Text = "agent"
    """The id of the account that the validator provides to each governed party."""


class SignerSettings(Section):
    """For any token: each agent's party is external, and cannot act without our signature."""

    key_file: ReadableFile
    """The validator's own key, in a file from `key new` or `key external`."""
    former_keys: tuple[Bytes32, ...] = ()
    """The public keys, in hex, that the validator signed with earlier.

    A restore and `audit` recognise its older payments by them.
    """
    max_seconds: float = Field(300, gt=0, le=3600)
    """How long a payment may take to reach the ledger.

    The validator's signature is void after that, and the hold after a restore lasts this much
    longer.
    """
    sign_seconds: float = Field(60, gt=0, le=3600)
    """How long a prepared transaction waits for the agent's signature."""
    preapproval_packages: frozenset[Annotated[str, Field(pattern="^[0-9a-f]{64}$")]] = frozenset()
    """The ids of the Daml packages in which a receiver's own preapproval may make the transfer, in
    place of the token's factory.
    """


class InstrumentSettings(InstrumentId):
    decimals: int = Field(10, ge=0, le=18)
    """The number of decimal places, which fixes the size of the smallest unit.

    It cannot be changed once a store has used it.
    """
    instrument_id_hash: Bytes32 | None = None
    """The hash, in hex, by which mandates name this instrument.

    Set it only for agents that use another registry's definition. The default is in
    docs/reference/formats.md.
    """
    ticker: Ticker | None = None
    """What grants call this instrument, in 2 to 12 capital letters.

    The default is `id` (put in capitals if there is a `signer`), if that has this form and no other
    instrument shares it.
    """
    reference_token: bool = False
    """Whether this is an instrument of the reference token, whose registry API the validator then
    serves. `pay` needs either this or `registry_url`. All such instruments must have the same
    admin.
    """
    provider: ProviderSettings | None = None
    """Set this for a CIP-0112 token whose accounts can require their provider's approval.

    With neither this nor `signer`, the validator acts as the admin and certifies at the token's
    gate.
    """
    signer: SignerSettings | None = None
    """Set this for any other token, such as Canton Coin.

    Each agent's party is then external, and cannot pay without the validator's signature.
    """
    registry_url: ServiceUrl | None = None
    """The URL of the token's own registry API, without `/registry`.

    A `signer` needs it. For a token with a gate, wallets learn it from `/v1/registry` and ask it
    for their factories.
    """
    registry_ca_file: CertificateFile | None = None
    """The certificates to trust for `registry_url`, in place of the public roots."""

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
