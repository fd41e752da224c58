"""Storing a batch of verdicts, each in one transaction with its reservation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from validator.certifier.check import Basis, still_hold
from validator.certifier.judging import Judgement, apply_limits, want_limits
from validator.certifier.lifecycle import Event, advance
from validator.certifier.records import case_ending
from validator.mandates.meta import PREFIX
from validator.rules import Reason, Reservation, Stage
from validator.store import Instruction, Transaction
from validator.store.instruction import State
from validator.store.verdicts import Draft, Summary

_OWNERSHIP = Reason.DELEGATION_MISMATCH, Reason.INTENT_MISMATCH, Reason.CART_INTENT_MISMATCH


class Judged(NamedTuple):
    """A verdict to which only the limits have yet to be applied."""

    instruction: Instruction
    basis: Basis
    judgement: Judgement
    draft: Draft
    lets_through: bool
    """Whether shadow mode certifies it whatever its reason."""


class Stored(NamedTuple):
    instruction: Instruction
    verdict: Summary
    reservation: Reservation | None


def reserve(batch: Sequence[Judged], tx: Transaction) -> list[Stored | None]:
    """Reserve in order, so that earlier payments get the budget first.

    The result is `None` for a verdict that is outdated.
    """
    want_limits(tx, [each.judgement for each in batch])
    holding = still_hold(tx, [(each.instruction, each.basis) for each in batch])
    results = [
        _store(tx, each) if holds else None for each, holds in zip(batch, holding, strict=True)
    ]
    used = (each for each, result in zip(batch, results, strict=True) if result and _is_own(each))
    tx.bundles.release_used(list({each.draft.bundle.key for each in used if each.draft.bundle}))
    return results


def _is_own(judged: Judged) -> bool:
    """Whether the rules have found the bundle to be the sender's, and for this very cart."""
    has_cart = f"{PREFIX}cart_mandate_root" in judged.instruction.transfer.meta
    entries = judged.judgement.verdict.entries
    return has_cart and any(passed and rule in _OWNERSHIP for rule, _, passed, _ in entries)


def _store(tx: Transaction, judged: Judged) -> Stored:
    judgement = apply_limits(tx, judged.judgement)
    question, verdict = judgement.question, judgement.verdict
    instruction = replace(judged.instruction)  # A copy, since a batch that fails is run again.
    ending = case_ending(judgement, is_limited=judged.judgement.needs_limits)
    hash, reason = judged.draft.hash(ending), verdict.reason
    is_shadow = judged.lets_through and bool(reason)
    summary = Summary(hash, instruction.id, reason, question.now, verdict.valid_until, is_shadow)
    tx.verdicts.add(summary, instruction.transfer.sender, judged.draft, ending)
    if question.stage is Stage.NEW and instruction.state is State.RESERVED:
        # That certification was made in shadow mode.
        advance(instruction, Event.CERTIFICATION_GIVEN_UP)
    reservation = verdict.reservation if judgement.needs_limits else None
    if reservation:
        tx.totals.reserve(instruction.id, reservation)
        if grant := judgement.evidence.grant:
            tx.grants.bind(grant.nullifier, question.payment)
    for mandate in verdict.mandates:
        tx.mandates.note(mandate)
    event = Event.CERTIFICATION_STORED if summary.certifies else Event.REJECTION_STORED
    advance(instruction, event, hash)
    tx.instructions.save(instruction)
    return Stored(instruction, summary, reservation)
