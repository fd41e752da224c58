"""The steps in a submission's life that several parts take, each within a store transaction.

    requested -> given inputs -> prepared -> signed by the agent -> possibly signed by us -> landed

Until it is possibly signed, it can be ended at once. From then on only the stream can end it, by
showing it or by passing its deadline.
"""

from dataclasses import replace
from hashlib import sha256

from validator.certifier.lifecycle import Event, advance
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, show_amount
from validator.mandates.meta import X402_PAYMENT
from validator.mandates.times import SECOND
from validator.runtime import Settings
from validator.runtime.signals import ORDER, SIGNING, Signals
from validator.signing import payloads
from validator.signing.topology import Signing
from validator.store import Outcome, Transaction
from validator.store.external_parties import ExternalParty
from validator.store.submissions import Kind, Submission
from validator.wallet.coin_selection import plan

GATED_SECONDS = 300
"""How long a transaction may take to reach the ledger, where no signer's settings say."""


def void_after(settings: Settings) -> int:
    """How long after it was made a signature of ours can still move funds, in microseconds."""
    longest = max((each.max_seconds for each in settings.signers.values()), default=0)
    return int((longest + settings.certifier.drain_seconds) * SECOND)


def step_id(party: str, *names: str) -> str:
    return sha256(" ".join([party, *names]).encode()).hexdigest()


class Submissions:
    """Changes submissions within one store transaction. Waiters are told once it is durable."""

    def __init__(self, tx: Transaction, settings: Settings, signals: Signals) -> None:
        self.tx, self._settings, self._signals = tx, settings, signals

    def new(self, id: str, party: ExternalParty, kind: Kind, now: int) -> Submission:
        signer = self._settings.signers.get(party.instrument)
        deadline = now + int((signer.max_seconds if signer else GATED_SECONDS) * SECOND)
        return Submission(
            id=id,
            party=party.party,
            kind=kind,
            created_at=now,
            deadline=deadline,
            lapses_at=deadline,
            needs_cosignature=not Signing(party.signing).validator_has_custody,
        )

    def save(self, submission: Submission, *, wake: bool = False) -> None:
        """With `wake`, the daemon that serves its party looks at it again."""
        tx, topics = self.tx, [submission.id]
        tx.submissions.save(submission)
        if submission.kind.is_judged and (instruction := tx.instructions.get_open(submission.id)):
            topics += filter(None, [instruction.transfer.meta.get(X402_PAYMENT)])
            if wake:
                tx.instructions.announce(instruction, tx.position.commits + 1)
        if wake:
            topics.append(ORDER if submission.kind.is_judged else SIGNING)
        self.notify(*topics)

    def ask_to_cosign(self, rearrangement: Submission) -> None:
        """A wallet hears of a merge or a split only through the payments that wait for inputs."""
        others = self.tx.submissions.open_of(rearrangement.party)
        self.notify(*(each.id for each in others if each.lacks_inputs))

    def keep_on_record(self, failed: Submission) -> None:
        """Keep a failed submission under another id, so that it counts toward the quota."""
        self.tx.submissions.save(replace(failed, id=step_id(failed.id, str(failed.created_at))))

    def notify(self, *topics: str) -> None:
        self.tx.once_durable.append(lambda: self._signals.send_each(topics))

    def may_be_signed(self, submission: Submission) -> bool:
        """Whether we may have signed it.

        A restored store may have lost that mark, so then every payment counts as signed.
        """
        return submission.possibly_signed or bool(self.tx.position.hold)

    def end_if_unsigned(self, submission: Submission, error: str | None) -> bool:
        """End a submission, unless it is a payment that we may have signed.

        Other kinds can lose no funds, so they end even if they might still land.
        """
        if can_end := not (submission.kind.is_judged and self.may_be_signed(submission)):
            self.end(submission, error)
        return can_end

    def end(self, submission: Submission, error: str | None) -> None:
        """Give back its inputs and its reservation. The caller knows that it cannot land."""
        tx, submission.is_open, submission.error = self.tx, False, error
        self.save(submission)
        if submission.kind.is_judged and (instruction := tx.instructions.get_open(submission.id)):
            tx.totals.release(instruction.id)
            advance(instruction, Event.ENDED, Outcome.FAILED)
            instruction.ended_at = max(tx.position.record_time, instruction.created_at)
            tx.instructions.save(instruction)

    def share_out_inputs(self, party: str, now: int, asking: str | None = None) -> None:
        """Give free holdings to waiting submissions, splitting or merging first if needed."""
        tx = self.tx
        submissions = tx.submissions.open_of(party)
        waiting = [each for each in submissions if each.lacks_inputs]
        if not waiting or not (owner := tx.external_parties.get(party)):
            return
        holdings = tx.funds.spendable(party)
        if not any(each.offer for each in submissions):  # Open offers may bring more funds.
            total = sum(holdings.values())
            has = show_amount(from_units(total, LEDGER_DECIMALS), owner.instrument.id)
            for each in (each for each in waiting if each.amount > total):
                self.end_if_unsigned(each, f"the wallet has only {has}")
            waiting = [each for each in waiting if each.amount <= total]
        taken = {id for each in submissions for id in each.inputs}
        free = {id: amount for id, amount in holdings.items() if id not in taken}
        if waiting and free:
            self._carry_out(owner, submissions, waiting, free, now, asking)

    def _carry_out(
        self,
        owner: ExternalParty,
        submissions: list[Submission],
        waiting: list[Submission],
        free: dict[str, int],
        now: int,
        asking: str | None,
    ) -> None:
        tx, own = self.tx, [each for each in submissions if each.kind is Kind.SELF]
        under_way = sum(bool(each.inputs) for each in submissions)
        _, recent = tx.submissions.count(owner.party, Kind.SELF, now)
        may_rearrange = (
            owner.instrument in self._settings.signers
            and recent < self._settings.external_parties.max_unmandated_per_day
        )
        chosen = plan(
            free,
            [each.amount for each in waiting],
            expected=under_way + len(own),
            upcoming=[each.amount for each in submissions if each.awaits_verdict],
            unit=10 ** max(0, LEDGER_DECIMALS - self._settings.decimals[owner.instrument]),
            may_split=may_rearrange and not self._has_failed(owner.party, free),
            may_merge=may_rearrange and not own,
            in_order=bool(under_way),
            rounds_per_split=1,
            max_inputs={
                place: payloads.MAX_INPUTS
                for place, each in enumerate(waiting)
                if each.kind is Kind.PAYLOAD
            },
        )
        for place, inputs in chosen.inputs.items():
            waiting[place].inputs = inputs
            if waiting[place].id == asking:  # It goes on at once, so there is nobody to tell.
                tx.submissions.save(waiting[place])
            else:
                self.save(waiting[place], wake=True)
        for inputs, amount in chosen.self_transfers:
            step = self.new(step_id(owner.party, *inputs), owner, Kind.SELF, now)
            if earlier := tx.submissions.get(step.id):
                self.keep_on_record(earlier)
            step.receiver, step.amount, step.inputs = owner.party, amount, inputs
            step.execute_before = step.deadline
            self.save(step, wake=True)

    def _has_failed(self, party: str, free: dict[str, int]) -> bool:
        """Whether splitting the largest holding was tried. Payments can go on without a split."""
        return bool(self.tx.submissions.get(step_id(party, max(free, key=free.__getitem__))))
