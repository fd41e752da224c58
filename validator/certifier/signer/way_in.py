"""The signer as the pipeline sees it."""

from functools import partial

from resolvers import Unavailable
from validator.certifier.signer.sending import Sender
from validator.certifier.signer.submissions import Submissions, step_id
from validator.certifier.steps import Step
from validator.certifier.ways_in.interface import Submit, WayIn
from validator.runtime import Runtime
from validator.runtime.instrument_settings import InstrumentSettings
from validator.store import Instruction
from validator.store.submissions import Kind


class BySignature(WayIn):
    certifying_verb = "Transfer"

    def __init__(self, settings: InstrumentSettings, runtime: Runtime, sender: Sender) -> None:
        super().__init__(settings)
        self._clock, self._sender = runtime.clock, sender

    async def send(self, step: Step, submit: Submit) -> bool:
        if step.certifies:
            return await self._sender.advance(step.instruction.id, step)
        now = await self._clock.estimate()
        if not step.instruction.certified:
            await self._sender.change(partial(_refuse, step.instruction.id, now))
        elif await self._sender.change(partial(_withdraw, step.instruction, now)):
            # The withdrawal may fail, so this is tried again until the stream shows the offer gone.
            raise Unavailable("its offer is being withdrawn")
        return True


def _refuse(id: str, now: int, submissions: Submissions) -> None:
    """Refuse a payment, which costs no transaction.

    If we may have signed already, the refusal waits for the deadline.
    """
    submission = submissions.tx.submissions.get(id)
    if submission and submission.is_open and submissions.end_if_unsigned(submission, None):
        submissions.share_out_inputs(submission.party, now)


def _withdraw(instruction: Instruction, now: int, submissions: Submissions) -> bool:
    tx, sender, offer = submissions.tx, instruction.transfer.sender, instruction.contract_id
    if not tx.instructions.get_open(instruction.id) or not (
        party := tx.external_parties.get(sender)
    ):
        return False
    earlier = tx.submissions.get(id := step_id(sender, Kind.WITHDRAW, offer))
    if not earlier or (not earlier.is_open and now >= earlier.deadline):
        withdrawal = submissions.new(id, party, Kind.WITHDRAW, now)
        withdrawal.offer = offer
        submissions.save(withdrawal, wake=True)
    return True
