"""The state of judging one transfer, and the questions that several rules ask."""

from collections.abc import Iterable
from functools import cached_property

from validator.mandates import Timestamp, party_hint
from validator.mandates.dids import canonical_did, hint_of, namespace_of
from validator.rules.inputs import Enrolment, Evidence, Policy, Profile, Transfer
from validator.rules.reasons import Reason
from validator.rules.verdict import Checklist

STRICT = "strict"
"""Stands for the clause of a rule that the CIP lacks and the `cip` profile leaves out."""


class Evaluation(Checklist):
    def __init__(self, transfer: Transfer, evidence: Evidence, policy: Policy, now: int) -> None:
        super().__init__()
        self.transfer = transfer
        self.evidence = evidence
        self.policy = policy
        self.now = Timestamp.at(now)
        self.strict = policy.profile is Profile.STRICT
        self.valid_until = transfer.execute_before
        self.enrolments = {each.did: each for each in evidence.enrolments}

    @cached_property
    def sender_enrolment(self) -> Enrolment | None:
        sender = self.transfer.sender
        return next((each for each in self.evidence.enrolments if each.party == sender), None)

    def is_party_of(self, did: str, party: str) -> bool:
        """Whether the party is known to be the DID's.

        Anyone can use any hint in their own namespace, so the hint alone is not enough.
        """
        if hint_of(party) != party_hint(did):
            return False
        if enrolment := self.enrolments.get(did):
            return enrolment.party == party
        return namespace_of(party) in self.policy.trusted_namespaces

    def authorities(self, principal: str, controller: str | None) -> frozenset[str]:
        return self.policy.trusted_issuers | {controller or principal}

    def revoked_among(self, subjects: Iterable[str], authorities: Iterable[str]) -> set[str]:
        """Which of these the operator, or one of the payment's authorities, has revoked."""
        signers, sender = set(map(canonical_did, authorities)), self.sender_enrolment
        agent = sender.did if sender else None
        revoked = {
            each.subject for each in self.evidence.revocations if each.counts(signers, agent)
        }
        return {subject for subject in subjects if canonical_did(subject) in revoked}

    def require_window(
        self, reason: Reason, clause: str, start: Timestamp | None, end: Timestamp | None
    ) -> None:
        """The start is inclusive, the end is exclusive, and an absent bound is open."""
        now = self.now.instant
        inside = (start is None or start.instant <= now) and (end is None or now < end.instant)
        self.require(reason, clause, inside, start=start, now=self.now, end=end)
        if end:
            self.valid_until = min(self.valid_until, end.instant)

    def require_unexpired(self) -> None:
        end = Timestamp.at(self.transfer.execute_before)
        self.require_window(Reason.INSTRUCTION_EXPIRED, "CIP-0056", None, end)

    def require_supported(self) -> None:
        cause = self.transfer.unsupported
        self.require(Reason.UNSUPPORTED_INSTRUCTION, "§6", cause is None, cause=cause)
