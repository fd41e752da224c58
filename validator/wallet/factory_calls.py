"""The arguments of the token standard's factory choices, apart from actors and context."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any

from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice
from validator.mandates import Instrument, Timestamp
from validator.mandates.meta import IDEMPOTENCY_KEY
from validator.wallet.holdings import Account

Json = dict[str, Any]

# The token wants `requestedAt` in the past, by a clock that is not ours.
_CLOCK_MARGIN = timedelta(minutes=5)


def leg(sender: Account, receiver: Account, amount: str, meta: Mapping[str, str]) -> Json:
    accounts = {"sender": asdict(sender), "receiver": asdict(receiver)}
    return accounts | {"amount": amount, "meta": {"values": dict(meta)}}


def transfer(
    instrument: Instrument, leg: Json, inputs: list[str], now: datetime, deadline: datetime
) -> tuple[Choice, Json]:
    """CIP-0056's choice where both accounts are plain, since every token has that one."""
    choice, roles = v2.START_TRANSFER, ("sender", "receiver")
    terms = leg | {
        "instrumentId": asdict(instrument),
        "requestedAt": Timestamp.at(now - _CLOCK_MARGIN).instant,
        "executeBefore": Timestamp.at(deadline).instant,
        "inputHoldingCids": inputs,
    }
    if all(Account(**leg[role]).is_plain for role in roles):
        choice = v1.START_TRANSFER
        terms |= {role: leg[role]["owner"] for role in roles}
    return choice, {"expectedAdmin": instrument.admin, "transfer": terms}


def allocation(
    instrument: Instrument,
    leg: Json,
    inputs: list[str],
    now: datetime,
    deadline: datetime,
    *,
    executors: Sequence[str],
    settlement_id: str,
) -> tuple[Choice, Json]:
    no_meta: Json = {"values": {}}
    # The executors and the receiver must repeat the leg exactly, so the key cannot be in its meta.
    shared = dict(leg["meta"]["values"])
    own = {IDEMPOTENCY_KEY: shared.pop(IDEMPOTENCY_KEY)}
    leg = leg | {"meta": {"values": shared}}
    return v2.ALLOCATE, {
        "settlement": {"executors": executors, "id": settlement_id, "cid": None, "meta": no_meta},
        "allocation": {
            "admin": instrument.admin,
            "authorizer": leg["sender"],
            "transferLegSides": [v2.side_of(leg | {"instrumentId": instrument.id}, v2.PAYS)],
            "settlementDeadline": Timestamp.at(deadline).instant,
            "nextIterationFunding": None,
            "committed": False,
            "meta": {"values": own},
        },
        "requestedAt": Timestamp.at(now - _CLOCK_MARGIN).instant,
        "inputHoldingCids": inputs,
    }
