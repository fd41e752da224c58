"""Key files: JSON for its owner alone, with a seed, a sealed seed, or a command that signs."""

import json
import os
import secrets
import subprocess
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from nacl.exceptions import CryptoError
from nacl.pwhash import argon2id
from nacl.secret import Aead
from pydantic import Field, ValidationError

from resolvers.settings import Section
from validator.fields import Bytes32, Did
from validator.files import first_fault, naming, read_text
from validator.mandates import Malformed, Signature
from validator.mandates.documents import parse_json, parse_object
from validator.mandates.forms import parse_signature
from validator.wallet.errors import WalletError
from validator.wallet.keys import Key

_MAX_KEY_FILE_BYTES = 16 * 1024
_COMMAND_SECONDS = 120


class _Sealed(Section):
    """XChaCha20-Poly1305, under Argon2id of the passphrase with libsodium's moderate limits."""

    salt: str = Field(pattern="^[0-9a-f]{32}$")
    box: str = Field(pattern="^[0-9a-f]{144}$")


class KeyFile(Section):
    version: Literal[1]
    did: Did
    public_key: Bytes32
    seed: str | None = Field(None, pattern="^[0-9a-f]{64}$", repr=False)
    sealed_seed: _Sealed | None = None
    command: list[str] | None = Field(None, min_length=1)


@dataclass(frozen=True)
class CommandSigner:
    """Signs with a program that reads a message in hex and prints its signature in hex."""

    did: str
    public_key: bytes
    command: Sequence[str]

    def sign(self, message: bytes) -> bytes:
        try:
            printed = subprocess.check_output(
                self.command, input=f"{message.hex()}\n".encode(), timeout=_COMMAND_SECONDS
            )
            value = parse_signature(printed.decode(errors="replace").strip())
        except (OSError, subprocess.SubprocessError, Malformed) as error:
            # Not the error's own text, which would show the arguments or the output.
            cause = type(error).__name__
            raise WalletError(f"{self.command[0]} gave no signature ({cause})") from None
        if not Signature(self.did, value).verifying_key(message, [self.public_key]):
            raise WalletError(f"{self.command[0]} signed with another key than the key file names")
        return value


StoredKey = Key | CommandSigner
"""What a key file gives."""


def save_key(key: Key | CommandSigner, path: Path, passphrase: str | None = None) -> None:
    """Write a key to a new file that only its owner can read.

    An existing file is never replaced.
    """
    members: dict[str, object] = {"version": 1, "did": key.did, "public_key": key.public_key.hex()}
    if isinstance(key, CommandSigner):
        members["command"] = list(key.command)
    elif passphrase:
        salt = secrets.token_bytes(argon2id.SALTBYTES)
        box = _cipher(passphrase, salt).encrypt(key.seed)
        members["sealed_seed"] = {"salt": salt.hex(), "box": box.hex()}
    else:
        members["seed"] = key.seed.hex()
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise WalletError(f"{path} exists, and a key is never overwritten") from None
    with os.fdopen(descriptor, "w") as file:
        print(json.dumps(members, indent=1), file=file, flush=True)
        os.fsync(descriptor)


def read_key_file(path: Path) -> KeyFile:
    """Its DID and public key need no passphrase."""
    with naming(path):
        members = parse_json(read_text(path, limit=_MAX_KEY_FILE_BYTES), max_depth=4)
        if "public_key" not in parse_object(members):
            raise Malformed("not a key file")
        try:
            return KeyFile.model_validate(members)
        except ValidationError as error:
            raise Malformed("not a key file: " + ": ".join(first_fault(error, KeyFile))) from None


def load_key(path: Path, passphrase: str | Callable[[], str] | None = None) -> Key | CommandSigner:
    """Read a key file.

    If `passphrase` is a function, it is called only when the file is encrypted.
    """
    file, status = read_key_file(path), path.stat()
    # Whoever can read it can sign, and whoever can write it can make us run a command.
    if status.st_mode & 0o077 or (file.command and status.st_uid != os.getuid()):
        raise WalletError(f"{path} must be yours and closed to others: chmod 600 {path}")
    if file.command:
        return CommandSigner(file.did, file.public_key, file.command)
    if sealed := file.sealed_seed:
        if not (passphrase := passphrase() if callable(passphrase) else passphrase):
            raise WalletError(f"{path} needs its passphrase")
        try:
            seed = _cipher(passphrase, bytes.fromhex(sealed.salt)).decrypt(
                bytes.fromhex(sealed.box)
            )
        except CryptoError:
            raise WalletError(f"that is not the passphrase of {path}") from None
    else:
        seed = bytes.fromhex(file.seed or "")
    if len(seed) != 32 or (key := Key(seed, file.did)).public_key != file.public_key:
        raise Malformed(f"{path}: it has no seed for its public key")
    return key


def _cipher(passphrase: str, salt: bytes) -> Aead:
    secret = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    limits = argon2id.OPSLIMIT_MODERATE, argon2id.MEMLIMIT_MODERATE
    return Aead(argon2id.kdf(Aead.KEY_SIZE, secret, salt, *limits))
