"""x402 payments: transfers that are held until their merchant orders them settled."""

import re
from typing import NamedTuple

from validator.mandates.meta import X402_PAYMENT
from validator.store.database import Table
from validator.store.instructions import Instruction
from validator.store.position import Facts


class Payment(NamedTuple):
    instruction: str
    completes: bool
    """Whether its certification pays the receiver at once."""
    is_ordered: bool
    answer: str | None
    """The success that was handed out."""
    answered_to: str | None
    """The hash of that caller's idempotency key, if it sent one."""


class Payments(Table):
    def hold(self, instruction: Instruction, *, completes: bool) -> None:
        # The sender wrote it, and an index takes neither any length nor any character.
        hash = instruction.transfer.meta[X402_PAYMENT]
        self._db.execute(
            "INSERT INTO payments VALUES (?, ?, ?, ?, NULL, NULL, NULL) ON CONFLICT DO NOTHING",
            instruction.id,
            hash if re.fullmatch("[0-9a-f]{64}", hash) else "",
            instruction.transfer.sender,
            int(completes),
        )

    def is_held(self, instruction: Instruction) -> bool:
        sql = "SELECT 1 FROM payments WHERE instruction = ? AND order_number IS NULL"
        return X402_PAYMENT in instruction.transfer.meta and bool(self._db.one(sql, instruction.id))

    def find(self, sender: str, hash: str) -> Payment | None:
        """Of several transfers for one intent, the one that has come furthest."""
        row = self._db.one(
            "SELECT instruction, completes, order_number, answer, answered_to"
            " FROM payments JOIN instructions ON id = instruction"
            " WHERE hash = ? AND payments.sender = ? ORDER BY order_number IS NULL, certified DESC,"
            " outcome IS NOT NULL OR rejection IS NOT NULL, created_at, id LIMIT 1",
            hash,
            sender,
        )
        return Payment(row[0], bool(row[1]), row[2] is not None, *row[3:]) if row else None

    @property
    def orders(self) -> int:
        """How many there have been, so that a daemon notices those taken by another process."""
        return int(Facts(self._db).get("orders") or 0)

    def order(self, instruction: str) -> None:
        Facts(self._db).set("orders", str(number := self.orders + 1))
        sql = "UPDATE payments SET order_number = ? WHERE instruction = ?"
        self._db.execute(sql, number, instruction)

    def ordered_after(self, number: int) -> list[str]:
        sql = "SELECT instruction FROM payments WHERE order_number > ?"
        return [id for (id,) in self._db.all(sql, number)]

    def answer(self, instruction: str, answer: str, to: str | None) -> None:
        sql = "UPDATE payments SET answer = ?, answered_to = ? WHERE instruction = ?"
        self._db.execute(sql, answer, to, instruction)

    def keep_proof(self, hash: str, proof: bytes) -> None:
        self._db.execute("INSERT INTO proofs VALUES (?, ?)", hash, proof)

    def proof(self, hash: str) -> bytes | None:
        row = self._db.one("SELECT content FROM proofs WHERE hash = ?", hash)
        return bytes(row[0]) if row else None
