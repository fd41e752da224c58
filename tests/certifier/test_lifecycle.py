"""The state machine of an instruction, and the batches that move it."""

import asyncio
from dataclasses import replace

import pytest

from validator.certifier.batcher import Batcher
from validator.certifier.lifecycle import TRANSITIONS, Action, Event, Inputs, advance, next_action
from validator.mandates import Instrument
from validator.rules import Transfer
from validator.store import Duty, Instruction, Outcome, StoreUnavailable
from validator.store.instruction import State

_NEW = Instruction(
    id="00",
    contract_id="00",
    interface="TransferInstruction",
    duty=Duty.JUDGE,
    refusal="Update",
    created_at=0,
    created_by="",
    transfer=Transfer(
        sender="a",
        receiver="b",
        amount="1",
        instrument=Instrument("c", "d"),
        execute_before=1,
        meta={},
    ),
)
_FIELDS = {
    State.NEW: {},
    State.RESERVED: {"certification": "1"},
    State.CERTIFIED: {"certification": "1", "certified": True, "duty": None},
    State.REJECTED: {"certification": "1", "rejection": "2"},
    State.ENDED: {"outcome": Outcome.FAILED, "duty": None},
}
_DETAILS = {Event.CERTIFICATION_GIVEN_UP: None, Event.ENDED: Outcome.COMPLETED}


@pytest.mark.parametrize("event", Event)
def test_an_event_leads_where_the_table_says_or_is_refused(event):
    for state, fields in _FIELDS.items():
        instruction = replace(_NEW, **fields)
        if state in TRANSITIONS[event]:
            advance(instruction, event, _DETAILS.get(event, "3"))
            assert instruction.state is TRANSITIONS[event][state]
        else:
            with pytest.raises(RuntimeError, match="cannot happen"):
                advance(instruction, event, "3")
            assert instruction == replace(_NEW, **fields)
    assert State.ENDED not in TRANSITIONS[event]


@pytest.mark.parametrize(
    ("state", "usual", "on_hold"),
    [
        (State.NEW, Action.JUDGE, Action.NOTHING),
        (State.RESERVED, Action.REVIEW, Action.NOTHING),
        (State.CERTIFIED, Action.REVIEW, Action.REVIEW),
        (State.REJECTED, Action.SEND_REJECTION, Action.SEND_REJECTION),
        (State.ENDED, Action.NOTHING, Action.NOTHING),
    ],
)
def test_a_hold_stops_certifications_and_no_refusal(state, usual, on_hold):
    instruction = replace(_NEW, **_FIELDS[state])
    actions = [next_action(instruction, Inputs(False, False, held)) for held in (False, True)]
    assert actions == [usual, on_hold]


@pytest.mark.parametrize(("error", "failing"), [(ValueError, 1), (StoreUnavailable, 8)])
async def test_a_bad_item_fails_alone_and_an_outage_fails_the_batch(error, failing):
    async def work(items):
        if 5 in items:
            raise error
        return items

    batcher = Batcher(work, 8)
    results = [batcher.submit(number) for number in range(10)]
    running = asyncio.create_task(batcher.run())
    results = await asyncio.gather(*results, return_exceptions=True)
    running.cancel()
    assert sum(isinstance(each, error) for each in results) == failing
    assert all(each == number or isinstance(each, error) for number, each in enumerate(results))
