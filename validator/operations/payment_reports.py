"""What an agent and its controller are told of an external party's funds and payments."""

import base64

from validator import api
from validator.mandates.amounts import LEDGER_DECIMALS, from_units
from validator.operations.permissions import may_see
from validator.operations.reports import enrolment_of
from validator.rules import Transfer
from validator.runtime import Settings
from validator.runtime.errors import Refusal, Unknown
from validator.store import Instruction, Outcome, Transaction
from validator.store.external_parties import ExternalParty
from validator.store.submissions import Kind, Submission


def external_party(settings: Settings, agent: str, caller: str, tx: Transaction) -> ExternalParty:
    party = tx.external_parties.get(enrolment_of(tx, agent, caller, settings).party)
    if not party or party.instrument not in settings.by_instrument:
        raise Refusal(f"{agent} has no external party here, so it pays through its own participant")
    return party


def funds_report(
    settings: Settings, agent: str, caller: str, now: int, tx: Transaction
) -> api.FundsInfo:
    party = external_party(settings, agent, caller, tx)
    offers = [
        api.OfferInfo(
            contract_id=each.id,
            transfer=Transfer(
                sender=each.sender,
                receiver=each.receiver,
                amount=each.amount,
                instrument=party.instrument,
                execute_before=each.execute_before,
                meta={},
            ),
            awaits_receiver=each.awaits_receiver,
            is_expired=each.execute_before <= now,
        )
        for each in tx.funds.offers_of(party.party, now)
    ]
    total = sum(tx.funds.spendable(party.party).values())
    balance = total * 10 ** settings.decimals[party.instrument] // 10**LEDGER_DECIMALS
    return api.FundsInfo(party=party.party, balance=balance, offers=offers)


def require_visible(settings: Settings, caller: str, sender: str | None, tx: Transaction) -> None:
    """Raises `Unknown` unless the caller may see the payments of the party `sender`."""
    enrolment = tx.enrolments.of_party(sender) if sender else None
    if not enrolment or not may_see(caller, enrolment, settings):
        raise Unknown("there is no such payment, or it is not yours to see")


def payment_report(settings: Settings, caller: str, id: str, tx: Transaction) -> api.PaymentInfo:
    # The order of these reads matters, since with no lock a payment may land between the two.
    submission = tx.submissions.get(id)
    owner = tx.idempotency_keys.owner(bytes.fromhex(id))
    instruction = tx.instructions.of_contract(owner) if owner else None
    sender = instruction.transfer.sender if instruction else submission and submission.party
    require_visible(settings, caller, sender or None, tx)
    info = api.PaymentInfo(id=id, status="waiting")
    if submission:
        _add_submission(info, submission, tx)
    if instruction:
        _add_instruction(info, instruction, submission, tx)
    return info


def _add_submission(info: api.PaymentInfo, submission: Submission, tx: Transaction) -> None:
    info.error, info.update_id = submission.error, submission.update_id
    is_payload = submission.kind is Kind.PAYLOAD
    if not submission.is_open:
        info.status = "settled" if submission.update_id else "returned"
        if submission.update_id and submission.kind is Kind.GATED:
            info.status = "signed"  # Its instruction is about to be recorded.
    elif submission.awaits_cosignature or (is_payload and submission.signatures):
        info.status = "signed" if is_payload else "needs_signature"
        info.transaction = api.TransactionInfo(
            prepared=base64.b64encode(tx.submissions.contents(submission.id)[1]).decode(),
            hashing_scheme=submission.scheme,
            signatures=submission.signatures,
        )
    elif (submission.hash and not is_payload) or (
        submission.possibly_signed and not submission.inputs
    ):
        info.status = "signed"
    elif submission.lacks_inputs:
        others = (
            each for each in tx.submissions.open_of(submission.party) if each.kind is Kind.SELF
        )
        info.rearrangements = [each.id for each in others if each.awaits_cosignature]
    if not submission.offer and (party := tx.external_parties.get(submission.party)):
        info.transfer = Transfer(
            sender=party.party,
            receiver=submission.receiver,
            amount=from_units(submission.amount, LEDGER_DECIMALS),
            instrument=party.instrument,
            execute_before=submission.execute_before,
            meta=tx.submissions.contents(submission.id)[0],
        )


def _add_instruction(
    info: api.PaymentInfo, instruction: Instruction, submission: Submission | None, tx: Transaction
) -> None:
    info.transfer, verdict = instruction.transfer, tx.verdicts.summary(instruction.rejection)
    if verdict and verdict.reason:
        info.reason = f"{verdict.reason}: {verdict.reason.sentence}"
    if instruction.outcome or instruction.certified:
        info.update_id, info.transaction = (
            instruction.ended_by or instruction.created_by or None,
            None,
        )
    if instruction.outcome is Outcome.FAILED:
        info.status = "rejected" if instruction.rejection else "returned"
    elif instruction.outcome:
        info.status = "settled" if instruction.outcome is Outcome.COMPLETED else "unknown"
        info.reason = info.error = None
    elif instruction.certified:
        info.status, info.contract_id = "certified", instruction.contract_id
    elif not submission or not submission.kind.is_judged:
        # The payment waits on the ledger for its verdict.
        info.status, info.contract_id = "signed", instruction.contract_id
    elif instruction.rejection:
        info.status, info.transaction = "waiting", None
