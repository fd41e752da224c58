"""Who signs."""

from typing import Protocol, Self

from nacl.signing import SigningKey

from resolvers import did_key
from validator.mandates.dids import parse_did


class Signer(Protocol):
    """Anything that makes Ed25519 signatures for a DID, such as a hardware key or a vault."""

    @property
    def did(self) -> str: ...

    def sign(self, message: bytes) -> bytes: ...


class Key:
    """An Ed25519 key in memory. It signs as its own did:key, or as a DID that lists it."""

    def __init__(self, seed: bytes, did: str | None = None) -> None:
        self._key = SigningKey(seed)
        self.public_key = bytes(self._key.verify_key)
        self.did = parse_did(did) if did else did_key.did_of(self.public_key)

    @classmethod
    def generate(cls, did: str | None = None) -> Self:
        return cls(bytes(SigningKey.generate()), did)

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message).signature

    def __repr__(self) -> str:
        return f"<Key of {self.did}>"
