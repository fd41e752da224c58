"""What an agent or its controller checks before it signs a transaction from the validator."""

import base64
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from validator import api
from validator.ledger.standard import v1
from validator.ledger.values import Choice
from validator.mandates import Instrument
from validator.rules import Transfer
from validator.signing.checks import Expected, hash_to_sign, root_arguments
from validator.signing.prepared import Prepared, decode, malformed
from validator.wallet.preparing import OFFER_CHOICES, transfer_arguments


class Unsigned(NamedTuple):
    """A transaction that the validator asks us to sign. Reading any part may raise `Unsafe`."""

    prepared: Prepared
    hashing_scheme: int

    @classmethod
    def decode(cls, given: api.TransactionInfo) -> Self:
        try:
            return cls(
                decode(base64.b64decode(given.prepared, validate=True)), given.hashing_scheme
            )
        except ValueError:
            raise malformed("it is not in base64") from None

    @property
    def terms(self) -> dict[str, Any]:
        return dict(root_arguments(self.prepared, v1.START_TRANSFER)["transfer"])

    @property
    def inputs(self) -> frozenset[str]:
        """The holdings that it spends, once it has passed the checks. An answer spends none."""
        is_transfer = self.prepared.roots[0].body.choice_id == v1.START_TRANSFER.name
        return frozenset(self.terms["inputHoldingCids"] if is_transfer else ())


@dataclass(frozen=True)
class Cosigning:
    """Each method gives the hash to sign, or raises `Unsafe`.

    The inputs and the choice context are the validator's to choose. The checks bound what any
    choice of them can do.
    """

    party: str
    instrument: Instrument
    synchronizer: str
    has_signer: bool
    preapproval_packages: frozenset[str]

    def of_transfer(self, given: Unsigned, asked: Transfer) -> bytes:
        found = root_arguments(given.prepared, v1.START_TRANSFER)
        terms = found["transfer"]
        # A mandate's window may bring the expiry forward.
        asked = replace(asked, execute_before=min(asked.execute_before, terms["executeBefore"]))
        inputs, requested_at = terms["inputHoldingCids"], terms["requestedAt"]
        arguments = transfer_arguments(asked, inputs, requested_at, found["extraArgs"])
        return self._hash(given, v1.START_TRANSFER, arguments)

    def of_rearrangement(self, given: Unsigned) -> bytes:
        """A merge or a split, which may lose nothing."""
        terms = given.terms
        to_itself = Transfer(
            sender=self.party,
            receiver=self.party,
            amount=terms["amount"],
            instrument=self.instrument,
            execute_before=terms["executeBefore"],
            meta={},
        )
        return self.of_transfer(given, to_itself)

    def of_answer(self, given: Unsigned, verb: str, offer: str) -> bytes:
        choice = OFFER_CHOICES[verb]
        return self._hash(given, choice, root_arguments(given.prepared, choice), offer)

    def _hash(
        self, given: Unsigned, choice: Choice, arguments: dict[str, Any], offer: str | None = None
    ) -> bytes:
        expected = Expected(
            party=self.party,
            instrument=self.instrument,
            synchronizer=self.synchronizer,
            choice=choice,
            arguments=arguments,
            offer=offer,
            preapproval_packages=self.preapproval_packages,
        )
        return hash_to_sign(given.prepared, expected, given.hashing_scheme)
