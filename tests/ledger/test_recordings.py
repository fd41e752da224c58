"""The daemon against what real Canton sent, and the ledger under test against what it answered."""

import asyncio
import json
from contextlib import asynccontextmanager
from functools import partial

import grpc
import pytest
from google.protobuf.json_format import MessageToDict, ParseDict
from google.rpc import status_pb2

from resolvers import Document
from tests.support.scenario import DATA
from tests.support.world import eventually, running
from validator.certifier import Certifier
from validator.ledger import Ledger, LedgerError, protos, standard
from validator.ledger.client import event_format
from validator.ledger.decisions import Decision
from validator.ledger.errors import STATUS_DETAILS, Fault
from validator.ledger.reference_token import PREAPPROVAL
from validator.ledger.registry import Context
from validator.ledger.standard import v1
from validator.ledger.values import Name, create
from validator.ledger.views import INTERFACES, read_created
from validator.mandates import Cart, Intent
from validator.mandates.times import DAY
from validator.rules import Enrolment
from validator.rules.limits import intent_total, principal_total
from validator.runtime import Runtime, Settings
from validator.sandbox.server import rpc_handlers
from validator.store import Store


def recording(name):
    return json.loads((DATA / "recordings" / f"{name}.json").read_bytes())


def call(name, note):
    return next(each for each in recording(name)["calls"] if each["note"].startswith(note))


class Playback:
    """A ledger that shows a recorded stream, one update at a time, and notes what it is sent."""

    def __init__(self, name):
        [stream, *_] = [c for c in recording(name)["calls"] if c["method"].endswith("GetUpdates")]
        self.recorded = [ParseDict(r, protos.api.GetUpdatesResponse()) for r in stream["responses"]]
        self.end, self.submitted = 0, []
        self._shown = asyncio.Queue()

    def show_next(self):
        self.latest = self.recorded.pop(0).transaction
        self._shown.put_nowait(self.latest)
        return self.latest

    async def GetParticipantId(self, _):
        return call("start-up", "the part after")["responses"][0]

    async def ListPackages(self, _):
        return {"package_ids": [name.package_id for name in INTERFACES]}

    async def GetLedgerEnd(self, _):
        return {}

    GetLatestPrunedOffsets = GetLedgerEnd

    async def GetUpdates(self, _):
        while True:
            yield {"transaction": await self._shown.get()}

    async def SubmitAndWait(self, request):
        self.submitted += request.commands.commands
        return {"update_id": "1220"}

    async def SubmitAndWaitForTransaction(self, _):
        return {"transaction": {"record_time": self.latest.record_time}}


class CaseResolver:
    def __init__(self, case):
        self._case = case

    def cached(self, did):
        return None

    async def resolve(self, did, **_):
        return Document.parse(did, self._case["did_documents"][did])

    async def fetch(self, *_, **__):
        return json.dumps(self._case["bundle"]).encode()


@asynccontextmanager
async def daemon_on(playback, case, **way_in):
    server = grpc.aio.server(handlers=list(rpc_handlers(playback)))
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    registry = dict(case["registry"])
    instrument = case["transfer"]["instrumentId"] | {"decimals": registry.pop("decimals")} | way_in
    settings = Settings(
        resolvers={"tenzro_node": "http://127.0.0.1:1"},
        registry=registry,
        instruments=[instrument],
        ledger={"address": f"127.0.0.1:{port}"},
    )
    with Store("sqlite:///:memory:") as store:
        with store.transaction() as tx:
            for each in case["enrolments"]:
                tx.enrolments.put(Enrolment(**each))
        runtime = Runtime(settings, Ledger(settings.ledger), store, CaseResolver(case))

        async def show_next():
            shown = playback.show_next()
            while shown.offset not in (await store.run(offsets)).values():
                await asyncio.sleep(0.01)

        def offsets(tx):
            return tx.position.offsets(settings.decimals)

        async with runtime.ledger, running(Certifier(runtime)):
            yield store, show_next
        await runtime.close()
    await server.stop(None)


def decision_in(command):
    verb = command.exercise.choice.partition("_")[2]
    extra = standard.EXTRA_ARGS.read(command.exercise.choice_argument.record.fields[-1].value)
    return Decision.read(verb, extra)


@pytest.mark.parametrize(
    ("name", "settles", "keeps_nonce"),
    [
        ("settled", True, True),
        ("preapproved", True, True),
        ("withdrawn", False, True),
        ("rejected", False, False),
    ],
)
async def test_a_recorded_stream_gives_its_verdict_and_totals(name, settles, keeps_nonce):
    name = f"gate-transfer-{name}"
    case, playback = recording(name)["case"], Playback(name)
    cart, intent = (
        Cart.from_json(case["bundle"]["cart"]),
        Intent.from_json(case["bundle"]["intent"]),
    )
    async with daemon_on(playback, case) as (store, show_next):
        await show_next()
        [command] = await eventually(lambda: playback.submitted)
        while playback.recorded:
            await show_next()
        now = playback.latest.record_time.ToMicroseconds()
        with store.transaction() as tx:
            for total in principal_total(intent.principal_did), intent_total(intent.root):
                assert tx.totals.spending(total.id, now, DAY) == (0, cart.total_amount * settles)
            assert tx.totals.is_taken(cart.nonce) is keeps_nonce
            assert not tx.instructions.open()

    [original] = [
        ParseDict(c["request"]["commands"]["commands"][0], protos.api.Command())
        for c in recording(name)["calls"]
        if "TransferInstruction_Update" in json.dumps(c["request"]) and "error" not in c
    ]
    ours, theirs = decision_in(command), decision_in(original)
    assert (ours.reason or "").partition(":")[0] == case["expect"].get("reason", "")
    assert (ours.certify, ours.nonce, ours.valid_until) == (
        theirs.certify,
        theirs.nonce,
        theirs.valid_until,
    )
    assert command.exercise.contract_id == original.exercise.contract_id
    assert command.exercise.template_id == original.exercise.template_id


@pytest.fixture
def as_provider(host):
    """The recorded certifier, with a registry API that gives a context with something in it."""
    recorded = call("provider-account-and-mint", "the provider approves")["request"]["commands"]
    context = Context({"rules": ("AV_List", [("AV_ContractId", "00ab")])}).to_json()
    host.routes = Everything(context)
    return {"party": recorded["act_as"][0], "registry_url": host.url(""), "ca_file": host.ca_file}


class Everything(dict):
    def __init__(self, answer):
        self.get = lambda _: answer


@pytest.mark.parametrize(
    ("name", "settles"),
    [
        ("transfer-settled", True),
        ("transfer-settled-through-v1", True),
        ("transfer-declined-by-receiver", False),
        ("transfer-refused-and-withdrawn", False),
        ("allocation-settled", True),
        ("allocation-cancelled", False),
    ],
)
async def test_a_providers_recorded_stream_gives_its_verdict_and_totals(as_provider, name, settles):
    case, playback = recording(name := f"provider-{name}")["case"], Playback(name)
    cart, intent = (
        Cart.from_json(case["bundle"]["cart"]),
        Intent.from_json(case["bundle"]["intent"]),
    )
    reason = case["expect"].get("reason")
    async with daemon_on(playback, case, provider=as_provider) as (store, show_next):
        await show_next()
        [id] = [each.id for each in await store.run(lambda tx: tx.instructions.open())]
        await eventually(
            lambda: playback.submitted or store.run(lambda tx: tx.instructions.get(id).rejection)
        )
        while playback.recorded:
            await show_next()
        now = playback.latest.record_time.ToMicroseconds()
        with store.transaction() as tx:
            assert [each.reason for each in tx.verdicts.latest_refusals(9)] == [reason] * bool(
                reason
            )
            for total in principal_total(intent.principal_did), intent_total(intent.root):
                assert tx.totals.spending(total.id, now, DAY) == (0, cart.total_amount * settles)
            assert tx.totals.is_taken(cart.nonce) is not bool(reason)
            assert tx.instructions.get(id).outcome == ("completed" if settles else "failed")
    if reason:
        assert playback.submitted == []
    else:
        [ours] = playback.submitted
        theirs = call(name, "the certifier certifies")["request"]["commands"]["commands"][0]
        assert_same_choice(ours, theirs)
        assert decision_in(ours).nonce == cart.nonce


def assert_same_choice(ours, recorded):
    theirs = ParseDict(recorded, protos.api.Command()).exercise
    for part in "template_id", "contract_id", "choice":
        assert getattr(ours.exercise, part) == getattr(theirs, part)
    assert ours.exercise.choice_argument.record.fields[0] == theirs.choice_argument.record.fields[0]
    assert "00ab" in str(ours.exercise.choice_argument)


async def test_the_incoming_mint_is_approved_and_not_counted(as_provider):
    name, case = "provider-account-and-mint", recording("provider-transfer-settled")["case"]
    async with daemon_on(playback := Playback(name), case, provider=as_provider) as (
        store,
        show_next,
    ):
        await show_next(), await show_next()
        [ours] = await eventually(lambda: playback.submitted)
        await show_next()
        counts = [
            store._database.one(f"SELECT COUNT(*) FROM {table}") for table in ("verdicts", "totals")
        ]
        assert (counts, await store.run(lambda tx: tx.position.hold)) == ([(0,), (0,)], None)
    assert_same_choice(
        ours, call(name, "the provider approves")["request"]["commands"]["commands"][0]
    )


FAULTS = {
    "the same command id": Fault.STATE,
    "its duplicate": Fault.DUPLICATE,
    "a command id over": Fault.INVALID,
    "completions;": Fault.TIMEOUT,
    "no choice context": Fault.STATE,
    "context, but": Fault.STATE,
    "an actor that": Fault.INVALID,
    "a missing field": Fault.INVALID,
    "an unknown party": Fault.STATE,
    "a package name": Fault.STATE,
    "one such name": Fault.STATE,
    "a package id": Fault.INVALID,
    "an offset past": Fault.TRANSIENT,
}


@pytest.mark.parametrize(
    ("name", "failed"),
    [
        (name, each)
        for name in ("errors", "auth")
        for each in recording(name)["calls"]
        if "error" in each
    ],
    ids=lambda value: value if isinstance(value, str) else value["note"][:30],
)
def test_each_recorded_error_is_classified(name, failed):
    recorded = failed["error"]
    status = ParseDict({"details": recorded["details"]}, status_pb2.Status())
    trailers = grpc.aio.Metadata((STATUS_DETAILS, status.SerializeToString()))
    raised = grpc.aio.AioRpcError(
        grpc.StatusCode[recorded["code"]], grpc.aio.Metadata(), trailers, recorded["message"]
    )
    error = LedgerError.of(raised, "participant:1")
    [expected] = (
        [Fault.CREDENTIALS]
        if name == "auth"
        else [f for n, f in FAULTS.items() if failed["note"].startswith(n)]
    )
    assert error.fault is expected
    assert error.transient is (
        expected in (Fault.TRANSIENT, Fault.TIMEOUT) or "idle stream" in failed["note"]
    )


async def test_the_look_alike_is_left_alone():
    playback = Playback("gate-look-alike")
    async with daemon_on(playback, recording("gate-transfer-settled")["case"]) as (
        store,
        show_next,
    ):
        await show_next()
        assert await store.run(lambda tx: tx.instructions.open()) == []
    assert playback.submitted == []


def test_a_view_reads_the_same_without_labels_and_with_newer_fields():
    labelled, bare = (
        ParseDict(
            call("gate-transfer-settled", note)["responses"][0],
            protos.api.GetActiveContractsResponse(),
        ).active_contract.created_event
        for note in ("snapshot", "the same without labels")
    )
    bare.interface_views[0].view_value.fields.add().value.text = "from a newer package"
    assert read_created(bare) == read_created(labelled)
    assert read_created(bare).at_gate


def shape(value, name=""):
    """Which members and kinds of value a message has, apart from what is a token's own."""
    own = {"create_arguments", "trace_context", "paid_traffic_cost", "node_id", "observers"}
    if name in ("text_map", "list"):
        return name
    if isinstance(value, dict):
        return {key: shape(item, key) for key, item in value.items() if key not in own}
    if isinstance(value, list) and isinstance(value[0], dict):
        return [shape(item) for item in value]
    return value if name in ("label", "constructor", "choice") else type(value).__name__


def shape_of(message):
    return shape(MessageToDict(message, preserving_proto_field_name=True))


@pytest.mark.parametrize("name", ["settled", "preapproved", "rejected", "withdrawn"])
async def test_the_stream_has_the_recorded_shape(world, name):
    agent, shop = await world.agent(), await world.shop(preapproved=name == "preapproved")
    start, payment = await world.ledger.end(), await agent.pay(shop, 100)
    events = event_format([world.admin], interfaces=[v1.TRANSFER_INSTRUCTION]) | {"verbose": True}
    [active] = await world.ledger.contracts(events)
    assert shape_of(active) == shape(
        call("gate-transfer-settled", "snapshot")["responses"][0]["active_contract"]
    )

    decision = Decision(certify=name != "rejected", verdict="test")
    await world.ledger.transact(world.admin, [decision.at_gate(v1.UPDATE_TRANSFER, payment.id)])
    await payment.verdict()
    if name == "settled":
        await world.exercise(shop.party, v1.ACCEPT_TRANSFER, payment.contract_id)
    if name == "withdrawn":
        await world.exercise(agent.party, v1.WITHDRAW_TRANSFER, payment.contract_id)
    updates = world.ledger.updates(events, start, await world.ledger.end())
    seen = [shape_of(each) async for each in updates if each.HasField("transaction")]
    assert seen == [shape(r) for r in call(f"gate-transfer-{name}", "what the cert")["responses"]]


async def test_start_up_calls_have_the_recorded_shape(world):
    ledger, api, admin = world.ledger.administrator or world.ledger, protos.api, protos.admin
    hint = world.admin.partition("::")[0] + "-new"
    for note, method, request in (
        ("the part after", ledger._parties.GetParticipantId, admin.GetParticipantIdRequest()),
        ("allocate", ledger._parties.AllocateParty, admin.AllocatePartyRequest(party_id_hint=hint)),
        (
            "one known",
            ledger._parties.GetParties,
            admin.GetPartiesRequest(parties=[world.admin, "a::b"]),
        ),
        (
            "synchronizers",
            ledger._state.GetConnectedSynchronizers,
            api.GetConnectedSynchronizersRequest(party=world.admin),
        ),
        ("ledger end", ledger._state.GetLedgerEnd, api.GetLedgerEndRequest()),
        ("never pruned", ledger._state.GetLatestPrunedOffsets, api.GetLatestPrunedOffsetsRequest()),
    ):
        assert shape_of(await ledger._call(method, request)) == shape(
            call("start-up", note)["responses"][0]
        )


async def test_failures_have_the_recorded_codes_and_ids(world):
    agent, shop = await world.agent(), await world.shop()
    ledger, admin, allocator = world.ledger, world.admin, world.ledger.administrator or world.ledger
    consumed, waiting = await agent.pay(shop, 1), await agent.pay(shop, 1)
    certify = partial(Decision(certify=True, verdict="test").at_gate, v1.UPDATE_TRANSFER)
    await ledger.submit(admin, [certify(consumed.id)], "first")
    valid = [create(PREAPPROVAL, receiver=admin, instrumentId={"admin": admin, "id": "X"})]
    await ledger.submit(admin, valid, "once")
    late = Decision(certify=True, verdict="test", valid_until=1).at_gate(
        v1.UPDATE_TRANSFER, waiting.id
    )
    incomplete = certify(waiting.id)
    incomplete["exercise"]["choice_argument"]["record"]["fields"].pop(0)
    nobody = "nobody::" + await ledger.namespace()
    unknown = [create(PREAPPROVAL, receiver=nobody, instrumentId={"admin": nobody, "id": "X"})]
    absent = Name("not-uploaded", "", "Some.Module", "Thing")
    by_id = {"cumulative": [{"interface_filter": {"interface_id": v1.TRANSFER_INSTRUCTION.by_id}}]}
    again = protos.admin.AllocatePartyRequest(party_id_hint=admin.partition("::")[0])

    def snapshot(*interfaces):
        return ledger.contracts(event_format([admin], interfaces=interfaces))

    for name, note, attempt in (
        (
            "errors",
            "the same command id",
            lambda: ledger.submit(admin, [certify(consumed.id)], "first"),
        ),
        ("errors", "its duplicate", lambda: ledger.submit(admin, valid, "once")),
        ("errors", "a command id over", lambda: ledger.submit(admin, valid, "x" * 256)),
        ("errors", "an actor that", lambda: ledger.submit(agent.party, [certify(waiting.id)], "a")),
        ("errors", "a missing field", lambda: ledger.submit(admin, [incomplete], "b")),
        ("errors", "an unknown party", lambda: ledger.submit(nobody, unknown, "c")),
        ("errors", "a package name that", lambda: snapshot(absent)),
        ("errors", "one such name", lambda: snapshot(v1.TRANSFER_INSTRUCTION, absent)),
        ("errors", "a package id", lambda: ledger.contracts({"filters_by_party": {admin: by_id}})),
        ("errors", "an offset past", lambda: anext(ledger.updates(event_format([admin]), 10**9))),
        (
            "gate-transfer-settled",
            "a certification past",
            lambda: ledger.submit(admin, [late], "d"),
        ),
        (
            "start-up",
            "the same hint",
            lambda: allocator._call(allocator._parties.AllocateParty, again),
        ),
    ):
        with pytest.raises(LedgerError) as caught:
            await attempt()
        if world.credentials and note == "an unknown party":  # Nobody has a right to act as it.
            name, note = "auth", "acting as another party"
            assert caught.value.code.name == call(name, note)["error"]["code"]
            continue
        error, recorded = caught.value, call(name, note)["error"]
        info, *rest = recorded["details"]
        assert (error.code.name, error.error_id) == (recorded["code"], info["reason"]), note
        for key in "category", "error_id":
            assert error.metadata.get(key) == info["metadata"].get(key), note
        assert str(error).startswith(recorded["message"].partition(",")[0]), note
        assert len(error.contracts) == sum("resource_name" in each for each in rest), note
