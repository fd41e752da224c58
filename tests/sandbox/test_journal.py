import shutil
import sqlite3
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from datetime import timedelta

import pytest

from validator.ledger import Ledger, LedgerError, LedgerSettings, ReferenceToken, protos
from validator.ledger.clock import PING
from validator.ledger.external import ExternalParties, fingerprint
from validator.ledger.values import create
from validator.mandates import Instrument
from validator.sandbox import Simulator
from validator.sandbox.journal import JournalError
from validator.signing.hashing import V2, transaction_hash
from validator.signing.prepared import decode
from validator.signing.topology import Topology
from validator.wallet import Key, Wallet


@asynccontextmanager
async def ledger_in(journal):
    async with (
        Simulator(journal=journal) as simulator,
        Ledger(LedgerSettings(address=simulator.address)) as ledger,
    ):
        yield simulator, ledger


def state_of(simulator):
    participant = simulator._participant
    return (
        (participant.namespace, participant.synchronizer, participant.end),
        (participant.parties, participant.external, simulator._external.topologies),
        participant.contracts,
        [replace(each, nodes=[]) for each in participant.log if each.nodes],
        # Each `Archive` has a handler of its own, which equals no other.
        [replace(node, handler=None) for each in participant.log for node in each.nodes],
    )


def ping(party):
    return create(PING, id="ping", initiator=party, responder=party)


async def test_a_new_simulator_goes_on_where_the_last_one_stopped(tmp_path):
    journal, key = tmp_path / "ledger.db", Key.generate()
    external = f"agent::{fingerprint(key.public_key)}"
    async with ledger_in(journal) as (simulator, ledger):
        admin, alice, bob = [await ledger.allocate_party(each) for each in ("a", "alice", "bob")]
        token = ReferenceToken(ledger, Instrument(admin, "USDX"), 2)
        await token.mint(alice, "10")
        await Wallet(ledger, alice, token).pay(bob, 250)
        await ledger.submit(alice, [ping(alice)], "once")
        topology = Topology(
            party=external,
            participant=await ledger.participant_id(),
            keys=frozenset([key.public_key]),
            threshold=1,
        )
        parties = ExternalParties(ledger, None)
        await parties.allocate(topology.transaction, {key.public_key: key.sign(topology.hash)})
        prepared = await parties.prepare(external, ping(external), [], "signed")
        for _ in range(3):
            simulator.advance(timedelta(days=0.1))
        before, time = state_of(simulator), simulator._participant.log[-1].record_time

    signatures = {key.public_key: key.sign(transaction_hash(decode(prepared), V2))}
    execution = external, protos.interactive.PreparedTransaction.FromString(prepared), V2
    async with ledger_in(journal) as (simulator, ledger):
        assert state_of(simulator) == before
        assert sum(not each.nodes for each in simulator._participant.log) == 1
        assert simulator._participant.now() > time + 1
        with pytest.raises(LedgerError, match="DUPLICATE_COMMAND"):
            await ledger.submit(alice, [ping(alice)], "once")
        await ExternalParties(ledger, None).execute(*execution, signatures)
    async with ledger_in(journal) as (_, ledger):
        with pytest.raises(LedgerError, match="DUPLICATE_COMMAND"):
            await ExternalParties(ledger, None).execute(*execution, signatures)


async def test_a_torn_last_write_is_dropped_and_the_rest_is_kept(tmp_path):
    (live := tmp_path / "live").mkdir()
    async with ledger_in(live / "ledger.db") as (_, ledger):
        kept, torn = await ledger.allocate_party("kept"), await ledger.allocate_party("torn")
        crashed = shutil.copytree(live, tmp_path / "crashed")
    log = crashed / "ledger.db-wal"
    log.write_bytes(log.read_bytes()[:-100])
    async with ledger_in(crashed / "ledger.db") as (_, ledger):
        assert [await ledger.lacks_party(each) for each in (kept, torn)] == [False, True]


async def test_a_change_that_cannot_be_written_does_not_happen(tmp_path):
    async with ledger_in(tmp_path / "ledger.db") as (simulator, ledger):
        party, participant = await ledger.allocate_party("alice"), simulator._participant
        participant.journal._database.execute("PRAGMA query_only = ON")
        with pytest.raises(LedgerError, match="Cannot write"):
            await ledger.submit(party, [ping(party)], "ping")
        assert not participant.contracts and not participant.log


async def test_a_file_that_is_in_use_newer_or_damaged_is_refused(tmp_path):
    async def refusal():
        with pytest.raises(JournalError) as raised:
            await Simulator(journal=journal).__aenter__()
        return str(raised.value)

    async with Simulator(journal=(journal := tmp_path / "ledger.db")):
        assert "no other simulator" in await refusal()
    with closing(sqlite3.connect(journal)) as database:
        database.execute("PRAGMA user_version = 2")
    assert "has format 2" in await refusal()
    journal.write_bytes(b"not a ledger" * 100)
    assert "Restore its folder" in await refusal()
