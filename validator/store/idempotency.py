"""The instruction that each sender's idempotency key belongs to."""

from collections.abc import Iterable

from validator.mandates.idempotency import payment_id
from validator.mandates.meta import IDEMPOTENCY_KEY
from validator.rules import Transfer
from validator.store.database import Database, Table
from validator.store.rows import Rows, pack, unpack


def key_id(sender: str, key_hash: str) -> bytes:
    """The sender wrote `key_hash`, so it may be any text, and may be a copy of someone else's."""
    return bytes.fromhex(payment_id(sender, key_hash))


def key_id_of(transfer: Transfer) -> bytes | None:
    """Only a transfer that its sender signed can use one of the sender's keys."""
    key_hash = transfer.meta.get(IDEMPOTENCY_KEY)
    return key_id(transfer.sender, key_hash) if key_hash and transfer.signed_by_sender else None


class IdempotencyKeys(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._rows = Rows(database, "idempotency_keys", "id BYTEA, instruction BYTEA")

    def want(self, ids: Iterable[bytes | None]) -> None:
        self._rows.want(filter(None, ids))

    def owner(self, id: bytes) -> str | None:
        row = self._rows.get(id)
        return unpack(row[1]) if row else None

    def assign(self, id: bytes, instruction: str) -> None:
        self._rows.put((id, pack(instruction)))
