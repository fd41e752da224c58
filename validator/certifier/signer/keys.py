"""The certifier's signing keys."""

import asyncio
import os
from functools import lru_cache
from pathlib import Path

from resolvers import Unavailable
from validator.mandates import Malformed
from validator.runtime import SettingsError
from validator.runtime.instrument_settings import SignerSettings
from validator.wallet import Key, WalletError, load_key
from validator.wallet.key_files import read_key_file
from validator.wallet.keys import PartyKey

PASSPHRASE = "CANTON_MANDATE_PASSPHRASE"


def signing_key(settings: SignerSettings) -> PartyKey:
    """Raises `SettingsError`. A sealed key's passphrase comes from the environment."""
    try:
        return _load(settings.key_file, settings.key_file.stat().st_ctime_ns)
    except (WalletError, Malformed, OSError) as error:
        hint = f" in {PASSPHRASE}" if str(error).endswith("needs its passphrase") else ""
        raise SettingsError(f"signer.key_file: {error}{hint}") from None


@lru_cache(maxsize=16)  # Unsealing takes a second.
def _load(path: Path, _changed_at: int) -> PartyKey:
    return load_key(path, os.environ.get(PASSPHRASE))


def public_keys(settings: SignerSettings) -> list[bytes]:
    """Return the public keys, the current key first. This needs no passphrase."""
    return [read_key_file(settings.key_file).public_key, *settings.former_keys]


async def sign(key: PartyKey, message: bytes) -> bytes:
    """Sign a message. An external key may be slow, and its failure counts as an outage."""
    try:
        return (
            key.sign(message)
            if isinstance(key, Key)
            else await asyncio.to_thread(key.sign, message)
        )
    except WalletError as error:
        raise Unavailable(f"the signer's key: {error}") from None
