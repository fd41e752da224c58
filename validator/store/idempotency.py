"""The instruction that each sender's idempotency key belongs to."""

from hashlib import sha256

from validator.mandates.meta import IDEMPOTENCY_KEY
from validator.rules import Transfer
from validator.store.database import Table


def key_id(sender: str, key_hash: str) -> str:
    """The sender wrote `key_hash`, so it may be any text, and may be a copy of someone else's."""
    return sha256(f"{sender}\n{key_hash}".encode()).hexdigest()


def key_id_of(transfer: Transfer) -> str | None:
    """Only a transfer that its sender signed can use one of the sender's keys."""
    key_hash = transfer.meta.get(IDEMPOTENCY_KEY)
    return key_id(transfer.sender, key_hash) if key_hash and transfer.signed_by_sender else None


class IdempotencyKeys(Table):
    def owner(self, id: str) -> str | None:
        row = self._db.one("SELECT instruction FROM idempotency_keys WHERE id = ?", id)
        return str(row[0]) if row else None

    def assign(self, id: str, instruction: str) -> None:
        self._db.execute(
            "INSERT INTO idempotency_keys VALUES (?, ?)"
            " ON CONFLICT (id) DO UPDATE SET instruction = excluded.instruction",
            id,
            instruction,
        )
