"""Who signs."""

from typing import Protocol, Self

from nacl.signing import SigningKey

from resolvers import Document, did_key
from validator.mandates import Malformed, party_hint
from validator.mandates.dids import hint_of, parse_did, parse_party
from validator.mandates.statements import party_digest


class Signer(Protocol):
    """Anything that makes Ed25519 signatures for a DID, such as a hardware key or a vault."""

    @property
    def did(self) -> str:
        """The DID for which it signs."""

    def sign(self, message: bytes) -> bytes:
        """Return the Ed25519 signature of the message."""


class PartyKey(Protocol):
    """A key that signs for an external party. Canton knows it by its public key, not by a DID."""

    @property
    def public_key(self) -> bytes: ...

    def sign(self, message: bytes) -> bytes: ...


class Key:
    """An Ed25519 key in memory.

    It signs as its own did:key, or as another DID whose document lists it.
    """

    def __init__(self, seed: bytes, did: str | None = None) -> None:
        self._key = SigningKey(seed)
        self.public_key = bytes(self._key.verify_key)
        self.did = parse_did(did) if did else did_key.did_of(self.public_key)

    @classmethod
    def generate(cls, did: str | None = None) -> Self:
        """Make a random key."""
        return cls(bytes(SigningKey.generate()), did)

    def sign(self, message: bytes) -> bytes:
        """Return the Ed25519 signature of the message."""
        return self._key.sign(message).signature

    @property
    def seed(self) -> bytes:
        """The private key's 32 bytes. Keep them secret."""
        return bytes(self._key)

    def __repr__(self) -> str:
        return f"<Key of {self.did}>"


def did_document(did: str, *public_keys: bytes, controller: str | None = None) -> dict[str, object]:
    """Make the DID document to host for a did:web.

    To replace a key, list both the old and the new key for a while.
    """
    controllers = (parse_did(controller),) if controller else ()
    return Document(did=parse_did(did), signing_keys=public_keys, controllers=controllers).to_json()


def prove_party(signer: Signer, party: str) -> str:
    """Sign a statement that a party belongs to the signer's DID.

    An operator needs this proof to enrol the DID with a party from a namespace that it does not
    trust.
    """
    if hint_of(parse_party(party)) != party_hint(signer.did):
        raise Malformed(f"the party's hint is not that of {signer.did}: {party_hint(signer.did)}")
    return signer.sign(party_digest(party)).hex()
