"""A party's history as Canton's own wallets show it, through the npm package that they use."""

import asyncio
import json
import subprocess
from pathlib import Path

from google.protobuf.json_format import MessageToDict

from tests.support.programs import lacking, program
from validator.ledger import LedgerError, protos
from validator.ledger.client import event_format
from validator.ledger.standard import v1
from validator.mandates import Timestamp

PARSER = Path(__file__).parent.parent / "ledger/wallet_parser"

_LOOKED_UP = v1.HOLDING, v1.TRANSFER_INSTRUCTION


def require_parser():
    program("node")
    if not (PARSER / "node_modules").is_dir():
        lacking("it needs `make wallet-parser`")


def _value(value):
    """As the JSON Ledger API writes it."""
    content = getattr(value, kind := value.WhichOneof("sum"))
    match kind:
        case "record":
            return _record(content)
        case "variant":
            return {"tag": content.constructor, "value": _value(content.value)}
        case "enum":
            return content.constructor
        case "optional":
            return _value(content.value) if content.HasField("value") else None
        case "list":
            return [_value(each) for each in content.elements]
        case "text_map":
            return {each.key: _value(each.value) for each in content.entries}
        case "gen_map":
            return [[_value(each.key), _value(each.value)] for each in content.entries]
        case "unit":
            return {}
        case "timestamp":
            return Timestamp.at(content).text
    return content


def _record(record):
    return {each.label: _value(each.value) for each in record.fields}


def _id(name):
    return f"{name.package_id}:{name.module_name}:{name.entity_name}"


def _created(event):
    views = [
        {"interfaceId": _id(each.interface_id), "viewValue": _record(each.view_value)}
        for each in event.interface_views
    ]
    return MessageToDict(event) | {
        "nodeId": event.node_id,
        "templateId": _id(event.template_id),
        "interfaceViews": views,
    }


def _event(event):
    if event.HasField("created"):
        return {"CreatedEvent": _created(event.created)}
    exercise = event.exercised
    converted = {
        "nodeId": exercise.node_id,
        "lastDescendantNodeId": exercise.last_descendant_node_id,
        "templateId": _id(exercise.template_id),
        "implementedInterfaces": [_id(each) for each in exercise.implemented_interfaces],
        "choiceArgument": _value(exercise.choice_argument),
        "exerciseResult": _value(exercise.exercise_result),
    }
    return {"ExercisedEvent": MessageToDict(exercise) | converted}


async def transactions(ledger, party, interfaces, *, everything=False):
    events = event_format([party], interfaces=interfaces) | {"verbose": True}
    if everything:
        events["filters_by_party"][party]["cumulative"].append({"wildcard_filter": {}})
    updates = ledger.updates(events, await ledger.pruned_up_to(), await ledger.end())
    return [each.transaction async for each in updates if each.HasField("transaction")]


async def _events_by_contract(ledger, party, ids):
    """The simulator lacks this service, so its answers are put together from the stream."""
    if "simulator" in await ledger.version():
        seen = [e for each in await transactions(ledger, party, _LOOKED_UP) for e in each.events]
        ended = {each.exercised.contract_id for each in seen if each.exercised.consuming}
        return {
            created.contract_id: (created, created.contract_id in ended)
            for created in (each.created for each in seen)
            if party in (*created.signatories, *created.observers)
        }
    service, found = protos.api.EventQueryServiceStub(ledger._channel), {}
    for id in ids:
        events = event_format([party], interfaces=_LOOKED_UP) | {"verbose": True}
        request = protos.api.GetEventsByContractIdRequest(contract_id=id, event_format=events)
        try:
            answer = await ledger._call(service.GetEventsByContractId, request)
            found[id] = answer.created.created_event, answer.HasField("archived")
        except LedgerError as error:
            assert error.error_id == "CONTRACT_EVENTS_NOT_FOUND"
    return found


async def parsed_history(ledger, party):
    """The parser's events, for each transaction that it finds any in. It fails if that throws."""
    history = await transactions(ledger, party, v1.VIEWS, everything=True)
    ids = {event.exercised.contract_id for each in history for event in each.events} - {""}
    found = await _events_by_contract(ledger, party, ids)
    given = {
        "party": party,
        "transactions": [{"events": [_event(event) for event in each.events]} for each in history],
        "contracts": {
            id: {"created": {"createdEvent": _created(created)}, "archived": ended and {}}
            for id, (created, ended) in found.items()
        },
    }
    command, text = [program("node"), PARSER / "parse.js"], json.dumps(given).encode()
    output = await asyncio.to_thread(subprocess.check_output, command, input=text)
    return [each["events"] for each in json.loads(output) if each["events"]]
