"""Payments waiting on a ledger, and contestants that are timed in settling them."""

import asyncio
import gc
import multiprocessing
import secrets
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from itertools import cycle, islice
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

from benchmarks import contestants
from benchmarks.contestants import Contestant, Finish
from benchmarks.scene import CHAIN, LATER, NOW, Agent
from resolvers import ipfs
from validator.ledger import Ledger, LedgerSettings, ReferenceToken, standard
from validator.ledger.client import event_format
from validator.ledger.reference_token import MINT
from validator.ledger.standard import v1
from validator.ledger.update_details import traffic_cost
from validator.ledger.values import Message
from validator.mandates import Bundle, Instrument, Timestamp, party_hint
from validator.mandates.times import SECOND
from validator.sandbox import Simulator
from validator.store import Store
from validator.wallet import Key

PER_TRANSACTION = 50


class Race:
    """A new token on a ledger, with payments ready to be sent. Their bundles are handed in."""

    def __init__(self, ledger: Ledger, store: str) -> None:
        self._ledger, self._store = ledger, store
        self._starts: list[tuple[str, list[Message]]] = []

    async def prepare(self, agents: int, count: int) -> Self:
        ledger, shop, self._count = self._ledger, Key.generate(), count
        self._began = await ledger.end()
        self._admin = await ledger.allocate_party(f"bench-{secrets.token_hex(4)}")
        token = ReferenceToken(ledger, Instrument(self._admin, "USDX"))
        await token.preapprove(receiver := await ledger.allocate_party(party_hint(shop.did)))
        to_shop = {"transfer": {"sender": self._admin, "receiver": receiver}}
        self._factory = await token.factory(v1.START_TRANSFER, to_shop)
        payers = [Agent(self._admin, shop, await ledger.namespace()) for _ in range(agents)]
        await asyncio.gather(*(ledger.allocate_party(party_hint(a.key.did)) for a in payers))
        with Store(self._store) as store:
            for agent in islice(cycle(payers), count // PER_TRANSACTION):
                mint = MINT.command(self._factory.contract_id, owner=agent.party, amount="1")
                minted = await ledger.transact(self._admin, [mint] * PER_TRANSACTION)
                holdings = [e.created.contract_id for e in minted.events if e.HasField("created")]
                self._starts.append((agent.party, self._commands(store, agent, holdings)))
        return self

    def _commands(self, store: Store, agent: Agent, holdings: list[str]) -> list[Message]:
        commands = []
        with store.transaction() as tx:
            tx.enrolments.put(agent.enrolment)
            for holding in holdings:
                terms, bundle = agent.payment()
                bodies = Bundle.parse(bundle).bodies()
                tx.bundles.put(ipfs.uri_of(bundle), bundle, bodies, owner=agent.key.did, now=0)
                transfer = {
                    "sender": terms.sender,
                    "receiver": terms.receiver,
                    "amount": terms.amount,
                    "instrumentId": {"admin": self._admin, "id": "USDX"},
                    "requestedAt": Timestamp.at(NOW).instant - 60 * SECOND,
                    "executeBefore": Timestamp.at(LATER).instant,
                    "inputHoldingCids": [holding],
                    "meta": {"values": terms.meta},
                }
                commands.append(
                    v1.START_TRANSFER.command(
                        self._factory.contract_id,
                        expectedAdmin=self._admin,
                        transfer=transfer,
                        extraArgs=standard.extra_args(self._factory.context.values),
                    )
                )
        return commands

    async def run(
        self, contestant: Contestant, before: Callable[[], None] = lambda: None, copies: int = 1
    ) -> list[Finish]:
        """From a standing start, with all of the payments waiting."""
        for party, commands in self._starts:
            await self._send(party, commands)
        before()
        async with self._running(contestant, copies) as finishes:
            return await finishes()

    async def rate(
        self, contestant: Contestant, before: Callable[[], None] = lambda: None
    ) -> float:
        """Payments a second."""
        [finish] = await self.run(contestant, before)
        return self._count / finish.seconds

    async def delay(self, contestant: Contestant, per_second: int) -> float:
        """The 99th percentile, in ms, from an instruction's record time to its certification's."""
        singly = [(party, each) for party, commands in self._starts for each in commands]
        async with self._running(contestant, 1) as finishes:
            await asyncio.sleep(1)
            began = time.monotonic()
            for number, (party, command) in enumerate(singly):
                await asyncio.sleep(began + number / per_second - time.monotonic())
                await self._send(party, [command])
            await finishes()
        created, delays = {}, []
        events = event_format([self._admin], interfaces=[v1.TRANSFER_INSTRUCTION])
        async for response in self._ledger.updates(events, self._began, await self._ledger.end()):
            at = response.transaction.record_time.ToMicroseconds()
            for event in response.transaction.events:
                if event.HasField("created"):
                    created[event.created.contract_id] = at
                else:
                    delays.append((at - created[event.exercised.contract_id]) / 1000)
        return statistics.quantiles(delays[per_second:], n=100)[-1]  # A second warms the caches.

    async def traffic(self) -> float:
        """The bytes that the synchronizer has charged for each certification of this race."""
        events, charged = event_format([self._admin], interfaces=[v1.TRANSFER_INSTRUCTION]), 0
        async for response in self._ledger.updates(events, self._began, await self._ledger.end()):
            charged += traffic_cost(response.transaction)
        return charged / self._count

    async def _send(self, party: str, commands: list[Message]) -> None:
        await self._ledger.submit(
            party, commands, secrets.token_hex(8), self._factory.context.disclosed
        )

    @asynccontextmanager
    async def _running(
        self, contestant: Contestant, copies: int
    ) -> AsyncIterator[Callable[[], Awaitable[list[Finish]]]]:
        tables = {
            "ledger": {"address": self._ledger.settings.address},
            "registry": {"chain": CHAIN},
            "instruments": [{"admin": self._admin, "id": "USDX", "decimals": 0}],
            "store": {"url": self._store},
        }
        processes = multiprocessing.get_context("spawn")
        pipes: list[Connection] = []

        async def receive() -> list[Any]:
            return [await asyncio.to_thread(each.recv) for each in pipes]

        with ExitStack() as stack:
            for _ in range(copies):
                ours, theirs = processes.Pipe()
                arguments = contestant, tables, self._count, theirs
                (process := processes.Process(target=contestants.compete, args=arguments)).start()
                stack.callback(process.join)
                stack.callback(process.kill)
                theirs.close()
                pipes.append(ours)
            gc.disable()  # The simulator is in this process, and its pauses are no contestant's.
            stack.callback(gc.enable)
            await receive()
            for each in pipes:
                each.send(None)
            yield receive


def new_file(folder: Path) -> str:
    return f"sqlite:///{folder}/{secrets.token_hex(4)}.db"


@asynccontextmanager
async def simulated(store: str, agents: int, count: int) -> AsyncIterator[tuple[Race, Simulator]]:
    async with (
        Simulator() as simulator,
        Ledger(LedgerSettings(address=simulator.address)) as ledger,
    ):
        yield await Race(ledger, store).prepare(agents, count), simulator


async def simulated_rate(
    contestant: Contestant, store: str, agents: int, count: int, finality: float = 0
) -> float:
    async with simulated(store, agents, count) as (race, simulator):
        return await race.rate(contestant, lambda: simulator.delay_finality(finality))
