"""One run: agents pay, shops answer, daemons die, and the operator revokes and restores."""

import asyncio
import json
import logging
import tempfile
import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from hashlib import sha256
from pathlib import Path

from tests.simulation import audit, retrying, virtual
from tests.simulation.faults import LONGEST_REQUEST_SECONDS, Process, Weather
from tests.support.stores import SqliteFiles
from validator.certifier.holds import confirm_records
from validator.ledger import protos, standard
from validator.ledger.reference_token import MINT, PREAPPROVAL, PREAPPROVAL_KEY, RULES
from validator.ledger.standard import v1
from validator.ledger.values import create
from validator.mandates import Instrument, Timestamp, party_hint
from validator.mandates.meta import X402_PAYMENT
from validator.mandates.times import DAY, SECOND
from validator.operations.backups import Export, export_records, import_records
from validator.operations.revoke import revoke
from validator.rules import Enrolment, RegisteredGrant
from validator.rules.limits import intent_total, principal_total
from validator.runtime import Settings
from validator.sandbox.access import Access
from validator.sandbox.errors import Failure
from validator.sandbox.participant import Participant
from validator.sandbox.services import Faults, Services
from validator.store import StoreUnavailable
from validator.wallet import (
    Key,
    Mandate,
    issue_grant,
    make_cart,
    make_delegation,
    make_intent,
    narrow_grant,
    sign,
)

CHAIN = "canton:simulation"
STORMY_SECONDS = 12
CALM_SECONDS = 180
DRAIN_SECONDS = LONGEST_REQUEST_SECONDS + 5
"""Longer than a check stays good, a request travels and finality takes, together."""

OWNER, *_KEYS = (Key(bytes([number]) * 32) for number in range(7))


@dataclass(eq=False)
class Agent:
    key: Key
    party: str
    per_payment: int
    daily: int
    budget: int
    is_honest: bool
    is_revoked: bool = False
    grant: object = None
    last_grant: object = None


@dataclass
class Result:
    faults: list[str]
    struck: dict
    """How often each kind of trouble happened."""
    digest: str
    """Of the ledger's history, to show that a seed replays."""


class _Errors(logging.Handler):
    def __init__(self, faults):
        super().__init__(logging.ERROR)
        self.emit = lambda record: record.exc_info and faults.append(self.format(record))


def play(seed, postgres=None):
    with tempfile.TemporaryDirectory() as folder:
        databases = postgres or SqliteFiles(Path(folder))
        with postgres.temporary_databases() if postgres else nullcontext():
            return virtual.run(seed, lambda chance: _Story(chance, databases).play())


def _time(instant):
    return datetime.fromisoformat(Timestamp.at(instant).text)


class _Story:
    def __init__(self, chance, databases):
        self.chance, self.weather, self.databases = chance, Weather(chance), databases
        self.participant, self.ledger_faults = Participant(), Faults(chance.choice([0, 0.2, 2]))
        self.services = Services(self.participant, self.ledger_faults, Access(None))
        self.admin = self.participant.allocate("registry")
        self.instrument = {"admin": self.admin, "id": "USDX"}
        self.payments, self.bundles, self.mandates, self.faults = [], {}, {}, []
        self.url, self.daemons, self.is_paused = self.databases.new_database(), [], False
        self.has_lost_state = False
        self.has_grants, self.grants, self.revoked_grants = chance.random() < 0.5, [], {}
        self.limits = {
            "max_in_flight": chance.choice([1, 2, 64]),
            "max_batch": chance.choice([1, 3, 50]),
            "drain_seconds": DRAIN_SECONDS,
        }

    async def play(self):
        loop, chance = asyncio.get_running_loop(), self.chance
        loop.pause = self.weather.store_pause
        logging.getLogger("validator").addHandler(errors := _Errors(self.faults))
        await self.set_up()
        keeper = asyncio.create_task(self.keep_running(chance.choice([1, 2, 2, 3])))
        client = asyncio.create_task(self.client.run())
        try:
            moments = [chance.uniform(0, STORMY_SECONDS) for _ in range(4)]
            work = [self.pay(chance.choice(moments) + chance.random()) for _ in range(8)]
            await asyncio.gather(
                *work, self.pass_days(), self.operate(), self.restore_participant()
            )
            self.weather.odds = {}
            deadline = time.monotonic() + CALM_SECONDS
            while any(self.loose_ends()) and time.monotonic() < deadline and not keeper.done():
                await self.operator.runtime.store.run(confirm_records)
                await self.operator.runtime.store.run(self.register_and_order)
                await asyncio.sleep(1)
            if client.done():
                client.result()
            self.faults += self.loose_ends()
            # Whatever is still on its way may land too.
            await self.stop_daemons()
            await asyncio.sleep(DRAIN_SECONDS)
            audit.read_ledger(self.payments, self.participant.log)
            self.faults = [*audit.paid_twice(self.payments), *self.faults]
            self.faults += audit.overspending(self.everyone, self.payments)
            self.faults += audit.beyond_grants(self.payments)
        finally:
            keeper.cancel()
            client.cancel()
            logging.getLogger("validator").removeHandler(errors)
            await self.operator.close()
        if isinstance(
            crash := (await asyncio.gather(keeper, return_exceptions=True))[0], Exception
        ):
            raise crash
        history = [(entry.id, entry.record_time) for entry in self.participant.log]
        return Result(self.faults, self.weather.struck, sha256(repr(history).encode()).hexdigest())

    def now(self):
        return _time(self.participant.now())

    def loose_ends(self):
        audit.read_ledger(self.payments, self.participant.log)
        with self.operator.runtime.store.transaction() as tx:

            def stored(agent):
                totals = principal_total(agent.key.did), intent_total(agent.intent.body.root)
                periods = zip(totals, (DAY, None), strict=True)
                return [tuple(tx.totals.spending(each.id, now, span)) for each, span in periods]

            now = self.participant.now()
            wrong = [*audit.wrong_totals(self.everyone, self.payments, stored, now)]
            if tx.position.hold_id and not self.has_lost_state:
                wrong.append("the store went on hold, though nothing was lost")
            return [*audit.unfinished(self.payments), *wrong, *self.client.loose_ends()]

    async def set_up(self):
        parties = [self.participant.allocate(party_hint(key.did)) for key in _KEYS]
        limits = [(10**6, 10**6, 10**6, True), (70, 100, 150, False), (70, 100, 1000, False)]
        self.agents = [Agent(_KEYS[n], parties[n], *each) for n, each in enumerate(limits)]
        self.shops = list(zip(_KEYS[3:5], parties[3:5], strict=True))
        self.everyone = [*self.agents, retrier := Agent(_KEYS[5], parties[5], *limits[0])]
        self.client = retrying.RetryingClient(self, retrier)
        [self.factory] = await self.submit(self.admin, create(RULES, instrumentId=self.instrument))
        [self.preapproval] = await self.submit(
            parties[3], create(PREAPPROVAL, receiver=parties[3], instrumentId=self.instrument)
        )
        for amount in retrying.FUNDS:
            await self.submit(
                self.admin, MINT.command(self.factory, owner=retrier.party, amount=amount)
            )
        self.operator, now = self.process(None), self.participant.now()
        for agent in self.everyone:
            did = agent.key.did
            delegation = make_delegation(
                controller=OWNER.did,
                agent=did,
                chain=CHAIN,
                max_per_transaction=agent.per_payment,
                max_daily_spend=agent.daily,
            )
            intent = make_intent(
                agent=did,
                description="Simulation",
                max_amount=agent.budget,
                instrument=Instrument(**self.instrument),
                valid_from=_time(now - DAY),
                valid_until=_time(now + 999 * DAY),
            )
            agent.delegation, agent.intent = sign(OWNER, delegation), sign(OWNER, intent)
            with self.operator.runtime.store.transaction() as tx:
                tx.enrolments.put(Enrolment(did=did, party=agent.party, controller=OWNER.did))
        if self.has_grants:
            self.give_grants(_time(now + 999 * DAY))

    def give_grants(self, until):
        """The two greedy agents share one root."""
        for agent, cap in zip(self.agents, (10**6, 75), strict=False):
            agent.grant = issue_grant(
                OWNER,
                delegatee=agent.key.did,
                cap_per_tx=cap,
                cap_per_period=cap,
                period=timedelta(hours=12),
                merchants=[party for _, party in self.shops],
                currencies=["USDX"],
                expires_at=until,
                max_chain_length=3,
            )
        _, first, second = self.agents
        second.grant = narrow_grant(first.key, first.grant, delegatee=second.key.did)

    async def grant_for(self, agent, amount):
        """A greedy agent may present the last one again."""
        if not agent.is_honest and agent.last_grant and self.chance.random() < 0.3:
            return agent.last_grant
        grant = agent.grant
        while grant.leaf.max_chain_length > 1:
            grant = narrow_grant(agent.key, grant, cap_per_tx=amount)
        agent.last_grant = grant
        self.grants += grant.links
        await self.ask_validator()
        return grant

    async def ask_validator(self):
        while True:
            with suppress(StoreUnavailable):  # It is being replaced.
                return await self.operator.runtime.store.run(self.register_and_order)
            await asyncio.sleep(0.1)

    def register_and_order(self, tx):
        """Agents and merchants ask again for whatever a restore has lost."""
        links = {link.grant.hash: link for link in self.grants}
        tx.grants.want_chains(links)
        for hash in [hash for hash in links if not tx.grants.chain(hash)]:
            tx.grants.put(RegisteredGrant(hash, links[hash]), OWNER.did)
        for each in self.payments:
            held = each.is_ordered and tx.payments.find(each.agent.party, each.x402)
            if held and not held.is_ordered:
                tx.payments.order(held.instruction)

    def process(self, weather):
        settings = Settings(
            registry={"chain": CHAIN},
            instruments=[self.instrument | {"decimals": 0}],
            store={"url": self.url},
            certifier=self.limits,
            x402={"receipt_keys": "unused"},
        )
        return Process(settings, self.services, self.bundles, weather, self.check_sending)

    async def keep_running(self, count):
        """A daemon that dies comes back under a new name, but may be the only one that does."""
        while True:
            for dead in [each for each in self.daemons if each.is_dead or each.task.done()]:
                self.daemons.remove(dead)
                await dead.close()
                count -= count > 1 and self.chance.random() < 0.3
            while len(self.daemons) < count and not self.is_paused:
                self.daemons.append(self.process(self.weather))
                self.daemons[-1].start()
            await asyncio.sleep(0.5)

    async def stop_daemons(self):
        self.is_paused = True
        for each in self.daemons:
            each.kill()
        await asyncio.sleep(0.6)

    def check_sending(self, commands):
        for exercise in (each.exercise for each in commands.commands if each.HasField("exercise")):
            contract = self.participant.contracts[exercise.contract_id]
            number = contract.payload["transfer"]["meta"]["values"][audit.NUMBER]
            certifies = b"certify" in exercise.choice_argument.SerializeToString()
            if (
                certifies
                and not contract.archived_at
                and self.payments[int(number)].agent.is_revoked
            ):
                self.faults.append(f"payment {number} was certified after its agent's revocation")
            if certifies and not contract.archived_at:
                self.faults += audit.sent_too_soon_or_late(
                    self.payments[int(number)], self.revoked_grants
                )

    async def submit(self, party, command):
        """Returns the contracts that it creates."""
        commands = protos.api.Commands(
            command_id=self.chance.randbytes(8).hex(),
            act_as=[party],
            read_as=[self.admin],
            commands=[command],
        )
        entry = await self.participant.submit(commands, 0)
        return [node.contract.id for node in entry.nodes if not node.handler]

    async def pay(self, delay, agent=None, *, again=False):
        await asyncio.sleep(delay)
        chance, now = self.chance, self.participant.now()
        agent, number = agent or chance.choices(self.agents, [2, 5, 3])[0], len(self.payments)
        is_brief = not agent.is_honest and chance.random() < 0.25
        if agent.is_honest or agent not in self.mandates or not (again or chance.random() < 0.2):
            (key, receiver), amount = chance.choice(self.shops), chance.choice([5, 20, 45, 60, 75])
            expires_at = _time(now + (chance.randint(1, 4) * SECOND if is_brief else 99 * DAY))
            cart = make_cart(
                intent=agent.intent.body, payee=key.did, total_amount=amount, expires_at=expires_at
            )
            mandate = Mandate(agent.key.did, agent.delegation, agent.intent, sign(agent.key, cart))
            self.mandates[agent] = mandate, receiver
        mandate, receiver = self.mandates[agent]
        cart, uri = mandate.cart.body, f"https://bundles.example/{number}"
        self.bundles[uri] = mandate.bundle()
        self.payments.append(
            payment := audit.Payment(agent, cart.total_amount, cart.nonce, cart.end.instant)
        )
        is_direct, meta = receiver == self.shops[0][1], {audit.NUMBER: str(number)}
        if is_direct and chance.random() < 0.4:
            meta[X402_PAYMENT] = payment.x402 = f"{number:064}"
        if agent.grant:
            mandate = replace(mandate, grant=await self.grant_for(agent, cart.total_amount))
            payment.grants = mandate.grant.grants
        now = self.participant.now()  # Days may have passed meanwhile.
        funds = {"owner": agent.party, "amount": str(cart.total_amount)}
        transfer = {
            "sender": agent.party,
            "receiver": receiver,
            "amount": funds["amount"],
            "instrumentId": self.instrument,
            "requestedAt": now,
            "executeBefore": now + (99 if agent.is_honest else chance.choice([1, 99])) * DAY,
            "inputHoldingCids": await self.submit(self.admin, MINT.command(self.factory, **funds)),
            "meta": {"values": mandate.meta(uri) | meta},
        }
        context = {PREAPPROVAL_KEY: ("AV_ContractId", self.preapproval)} if is_direct else {}
        extra = standard.extra_args(context)
        start = v1.START_TRANSFER.command(
            self.factory, expectedAdmin=self.admin, transfer=transfer, extraArgs=extra
        )
        await self.submit(agent.party, start)
        payment.sent_at = time.monotonic()
        if not agent.is_honest and chance.random() < 0.25:
            await self.answer(number, agent.party, v1.WITHDRAW_TRANSFER)
            if not again:
                self.mandates[agent] = mandate, receiver
                await self.pay(chance.random(), agent, again=True)
        elif not is_direct:
            choice = chance.choices([v1.ACCEPT_TRANSFER, v1.REJECT_TRANSFER], [3, 1])[0]
            await self.answer(number, receiver, choice)
        if payment.x402:
            await asyncio.sleep(chance.uniform(0, 4))
            payment.is_ordered = True
            await self.ask_validator()
            self.weather.struck["order"] += 1

    async def answer(self, number, party, choice):
        for _ in range(3):
            await asyncio.sleep(self.chance.uniform(0, 5))
            for contract in list(self.participant.contracts.values()):
                meta = contract.payload.get("transfer", {"meta": {"values": {}}})["meta"]["values"]
                if meta.get(audit.NUMBER) == str(number) and not contract.archived_at:
                    command = choice.command(contract.id, extraArgs=standard.extra_args())
                    with suppress(Failure):  # It is not certified yet, or has expired.
                        await self.submit(party, command)
                        self.weather.struck[choice.name.partition("_")[2].lower()] += 1
                        return

    async def pass_days(self):
        for _ in range(self.chance.choice([0, 0, 1, 2])):
            await asyncio.sleep(self.chance.uniform(0, STORMY_SECONDS / 2))
            self.participant.clock_lead += self.chance.randint(5, 30) * DAY // 24
            self.participant.announce()

    async def restore_participant(self):
        """It is away for longer than anyone pauses, and comes back with other offsets."""
        if self.chance.random() < 0.25:
            await asyncio.sleep(self.chance.uniform(0, STORMY_SECONDS))
            self.services.is_stopped = True
            self.ledger_faults.stream_drops += 1
            self.participant.notify()
            await asyncio.sleep(DRAIN_SECONDS)
            self.participant.renumber(self.chance.choice([1, 2, 7]))
            self.services.is_stopped = False
            self.weather.struck["participant restore"] += 1

    async def operate(self):
        chance, backup = self.chance, None
        for _ in range(chance.randint(1, 4)):
            backup = (
                self.databases.dump(self.url) if not backup or chance.random() < 0.3 else backup
            )
            self.weather.certifying.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(chance.uniform(0, STORMY_SECONDS / 2)):
                    await self.weather.certifying.wait()
                await asyncio.sleep(chance.choice([0, 0.1, 1]))
            action = chance.choice(["revocation", "revocation", "restore", "live restore", "loss"])
            self.weather.struck[action] += 1
            agent = self.last_certified()
            if action == "revocation" and agent.grant and chance.random() < 0.6:
                await revoke(self.operator.runtime, [hash := agent.grant.leaf.hash])
                self.revoked_grants.setdefault(hash, time.monotonic())
            elif action == "revocation":
                await revoke(self.operator.runtime, [agent.key.did])
                agent.is_revoked = True
            else:
                await asyncio.gather(self.recover(action, backup), self.pay(0, agent))
                backup = None if action == "loss" else backup

    def last_certified(self):
        """If that one is honest, another."""
        contract, greedy = self.participant.contracts.get(self.weather.latest), self.agents[1:]
        sender = contract and contract.payload["transfer"]["sender"]
        return next((each for each in greedy if each.party == sender), self.chance.choice(greedy))

    async def recover(self, action, backup):
        """The export stands for the operator's own records, which lack nothing."""
        records = Export(**json.loads(await self.operator.runtime.store.run(export_records)))
        self.has_lost_state = True
        if action != "live restore":
            await self.stop_daemons()
        if action == "loss":
            await self.operator.close()
            self.url = self.databases.new_database()
            self.operator = self.process(None)
            audit.read_ledger(self.payments, self.participant.log)
        else:
            self.databases.restore(self.url, backup)
        # An empty store knows that it replaces another only once the ledger has a certification.
        if action != "loss" or any(each.certified_at for each in self.payments):
            self.is_paused = False
            await asyncio.sleep(self.chance.uniform(0, 3))
        store = self.operator.runtime.store
        await store.run(lambda tx: import_records(tx, records, update=False))
        await store.run(confirm_records)
        self.is_paused = False
