"""What an agent or its controller checks before it signs a transaction from the validator."""

import base64
from dataclasses import dataclass, replace
from typing import Any

from validator import api
from validator.ledger.standard import v1
from validator.ledger.values import Choice
from validator.mandates import Instrument
from validator.rules import Transfer
from validator.signing.checks import Expected, hash_to_sign, root_arguments
from validator.signing.prepared import Prepared, decode, malformed
from validator.wallet.preparing import OFFER_CHOICES, transfer_arguments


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

    def of_transfer(self, given: api.TransactionInfo, asked: Transfer) -> bytes:
        found = root_arguments(prepared := _decode(given), v1.START_TRANSFER)
        terms = found["transfer"]
        # A mandate's window may bring the expiry forward.
        asked = replace(asked, execute_before=min(asked.execute_before, terms["executeBefore"]))
        inputs, requested_at = terms["inputHoldingCids"], terms["requestedAt"]
        arguments = transfer_arguments(asked, inputs, requested_at, found["extraArgs"])
        return hash_to_sign(
            prepared, self._expected(v1.START_TRANSFER, arguments), given.hashing_scheme
        )

    def of_rearrangement(self, given: api.TransactionInfo) -> bytes:
        """A merge or a split, which may lose nothing."""
        terms = root_arguments(_decode(given), v1.START_TRANSFER)["transfer"]
        to_itself = Transfer(
            sender=self.party,
            receiver=self.party,
            amount=terms["amount"],
            instrument=self.instrument,
            execute_before=terms["executeBefore"],
            meta={},
        )
        return self.of_transfer(given, to_itself)

    def of_answer(self, given: api.TransactionInfo, verb: str, offer: str) -> bytes:
        arguments = root_arguments(prepared := _decode(given), choice := OFFER_CHOICES[verb])
        expected = replace(self._expected(choice, arguments), offer=offer)
        return hash_to_sign(prepared, expected, given.hashing_scheme)

    def inputs_in(self, given: api.TransactionInfo) -> frozenset[str]:
        """Of one that has passed the checks. The answer to an offer has none."""
        if (prepared := _decode(given)).roots[0].body.choice_id != v1.START_TRANSFER.name:
            return frozenset()
        return frozenset(
            root_arguments(prepared, v1.START_TRANSFER)["transfer"]["inputHoldingCids"]
        )

    def meta_in(self, given: api.TransactionInfo) -> dict[str, str]:
        return dict(root_arguments(_decode(given), v1.START_TRANSFER)["transfer"]["meta"]["values"])

    def _expected(self, choice: Choice, arguments: dict[str, Any]) -> Expected:
        return Expected(
            party=self.party,
            instrument=self.instrument,
            synchronizer=self.synchronizer,
            choice=choice,
            arguments=arguments,
            preapproval_packages=self.preapproval_packages,
        )


def _decode(given: api.TransactionInfo) -> Prepared:
    try:
        return decode(base64.b64decode(given.prepared, validate=True))
    except ValueError:
        raise malformed("it is not in base64") from None
