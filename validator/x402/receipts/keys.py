"""The facilitator's key file: a JWKS in which only the two keys in use have their secrets."""

import fcntl
import json
import logging
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from cryptography.hazmat.primitives.asymmetric import ec, mldsa

from validator.files import naming, read_text
from validator.mandates import Malformed
from validator.mandates.canonical import parse_base64url, to_base64url
from validator.x402.receipts.jwks import ECDSA, MAX_JWKS_BYTES, Jwk, jwk_of, parse_jwks, to_raw

log = logging.getLogger(__name__)

_SECRETS = "d", "priv"


@dataclass(frozen=True, repr=False)
class Keys:
    classical: ec.EllipticCurvePrivateKey
    quantum_safe: mldsa.MLDSA65PrivateKey
    retired: tuple[Jwk, ...] = ()

    @classmethod
    def generate(cls, retired: tuple[Jwk, ...] = ()) -> "Keys":
        return cls(
            ec.generate_private_key(ec.SECP256K1()), mldsa.MLDSA65PrivateKey.generate(), retired
        )

    @property
    def public(self) -> tuple[Jwk, Jwk]:
        return jwk_of(self.classical.public_key()), jwk_of(self.quantum_safe.public_key())

    @property
    def jwks(self) -> dict[str, list[Jwk]]:
        return {"keys": [*self.public, *self.retired]}

    def sign_es256k(self, message: bytes) -> bytes:
        return to_raw(self.classical.sign(message, ECDSA))


def read_keys(path: Path) -> Keys:
    with naming(path):
        if not path.exists():
            raise Malformed("there is no such file: `canton-mandate receipt keygen` makes one")
        if path.stat().st_mode & 0o027:
            raise Malformed("it must be closed to others: chmod 600")
        listed = parse_jwks(read_text(path, limit=MAX_JWKS_BYTES))["keys"]
        try:
            [d], [seed] = ([parse_base64url(k[s]) for k in listed if s in k] for s in _SECRETS)
            return Keys(
                ec.derive_private_key(int.from_bytes(d), ec.SECP256K1()),
                mldsa.MLDSA65PrivateKey.from_seed_bytes(seed),
                tuple(key for key in listed if key.keys().isdisjoint(_SECRETS)),
            )
        except ValueError:
            raise Malformed("it does not have one secret key of each algorithm") from None


def create_keys(path: Path) -> Keys:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise Malformed(f"{path} exists: `canton-mandate receipt rotate` renews it") from None
    with os.fdopen(descriptor, "w") as file:
        _write(keys := Keys.generate(), file)
    return keys


def rotate_keys(path: Path) -> Keys:
    """Sign with new keys. The old ones lose their secrets, and go on verifying."""
    path = path.resolve()
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)  # Or one of two rotations would lose the other's keys.
        old, status = read_keys(path), path.stat()
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            try:
                os.fchown(file.fileno(), status.st_uid, status.st_gid)
                os.fchmod(file.fileno(), status.st_mode)
                _write(keys := Keys.generate(tuple(old.jwks["keys"])), file)
                Path(file.name).replace(path)
            finally:
                Path(file.name).unlink(missing_ok=True)
        os.fsync(folder)
    finally:
        os.close(folder)
    return keys


def _write(keys: Keys, file: IO[str]) -> None:
    classical, quantum_safe = keys.public
    classical["d"] = to_base64url(keys.classical.private_numbers().private_value.to_bytes(32))
    quantum_safe["priv"] = to_base64url(keys.quantum_safe.private_bytes_raw())
    members = {"keys": [classical, quantum_safe, *keys.retired]}
    print(json.dumps(members, indent=1), file=file, flush=True)
    os.fsync(file.fileno())


class KeyFile:
    """Follows the file, so that a rotation needs no restart."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._version = self._stat()
        self._keys = read_keys(path)

    def current(self) -> Keys:
        if (version := self._stat()) != self._version:
            self._version = version
            try:
                self._keys = read_keys(self._path)
            except (Malformed, OSError) as error:
                log.error("receipts are still signed with the earlier keys: %s", error)
        return self._keys

    def _stat(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns
