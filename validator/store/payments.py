"""x402 payments: transfers that are held until their merchant orders them settled."""

import re
from typing import NamedTuple

from validator.mandates.meta import X402_PAYMENT
from validator.store.database import Database, Table
from validator.store.instruction import Instruction
from validator.store.instructions import Instructions
from validator.store.position import Position
from validator.store.rows import Inserts

_MAX_TRANSFERS = 100
"""The most transfers that are read for one intent.

An honest sender makes one, or a few if it retries.
"""


class Payment(NamedTuple):
    instruction: str
    completes: bool
    """Whether its certification pays the receiver at once."""
    is_ordered: bool
    answer: str | None
    """The successful answer that the caller was given."""
    answered_to: str | None
    """The hash of that caller's idempotency key, if it sent one."""


class Payments(Table):
    def __init__(self, database: Database, instructions: Instructions, position: Position) -> None:
        super().__init__(database)
        self._instructions, self._position = instructions, position
        columns = "instruction TEXT, hash TEXT, sender TEXT, completes INTEGER"
        self._new = Inserts(database, "payments", columns)

    def hold(self, instruction: Instruction, *, completes: bool) -> None:
        """Record a payment as held. The caller saves the instruction."""
        # The sender wrote this text, and an index cannot hold every length or every character.
        hash = instruction.transfer.meta[X402_PAYMENT]
        hash = hash if re.fullmatch("[0-9a-f]{64}", hash) else ""
        self._new.put((instruction.id, hash, instruction.transfer.sender, int(completes)))
        instruction.is_held = True

    def find(self, sender: str, hash: str) -> Payment | None:
        """Return the transfer for this intent.

        If there are several, return the one that has come furthest.
        """
        rows = self._db.all(
            f"""SELECT instruction, completes, order_number, answer, answered_to FROM payments
            WHERE hash = ? AND sender = ? ORDER BY order_number IS NULL LIMIT {_MAX_TRANSFERS}""",
            hash,
            sender,
        )
        known = self._instructions.among([row[0] for row in rows])
        found = [
            Payment(id, bool(completes), order is not None, *rest)
            for id, completes, order, *rest in rows
            if id in known
        ]

        def rank(payment: Payment) -> tuple[object, ...]:
            each = known[payment.instruction]
            has_failed = bool(each.outcome or each.rejection)
            return not payment.is_ordered, not each.certified, has_failed, each.created_at, each.id

        return min(found, key=rank, default=None)

    def order(self, id: str) -> None:
        """Let the payment's certification be sent.

        The daemon responsible for it notices the change.
        """
        commit = self._position.commits + 1
        self._db.defer("UPDATE payments SET order_number = ? WHERE instruction = ?", commit, id)
        if instruction := self._instructions.get_open(id):
            instruction.is_held = False
            self._instructions.announce(instruction, commit)

    def answer(self, instruction: str, answer: str, to: str | None) -> None:
        sql = "UPDATE payments SET answer = ?, answered_to = ? WHERE instruction = ?"
        self._db.execute(sql, answer, to, instruction)

    def keep_proof(self, hash: str, proof: bytes) -> None:
        self._db.execute("INSERT INTO proofs VALUES (?, ?)", hash, proof)

    def proof(self, hash: str) -> bytes | None:
        row = self._db.one("SELECT content FROM proofs WHERE hash = ?", hash)
        return bytes(row[0]) if row else None
