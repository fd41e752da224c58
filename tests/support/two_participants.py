"""Two participants on one synchronizer: Canton's, or the simulator standing in for both."""

import asyncio
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from datetime import timedelta

import pytest
from dazl._gen.com.digitalasset.canton.admin.participant import v30 as admin_api

from tests.support.world import Shop, World, eventually
from validator.ledger import Ledger, LedgerError, LedgerSettings, ReferenceToken, protos
from validator.ledger.clock import ping
from validator.mandates import party_hint
from validator.wallet import Key, Wallet, prove_party

TOKEN_PACKAGE = "canton-mandate-token"


@dataclass
class Participant:
    number: int
    ledger: Ledger
    parties: set

    async def administer(self, service, method, **fields):
        stub = getattr(admin_api, f"{service}Stub")(self.ledger._admin_channel)
        request = getattr(admin_api, f"{method}Request")(**fields)
        return await self.ledger._call(getattr(stub, method), request)


class TwoParticipants:
    """The validator is `here`. `control` is a program that stops, starts and restores Canton's."""

    @classmethod
    @asynccontextmanager
    async def open(cls, addresses, simulator, control, folder, host, dars):
        """`addresses` has each participant's number, Ledger API and Admin API."""
        async with AsyncExitStack() as stack:
            self, participants = cls(), []
            for number, address, admin in addresses:
                settings = LedgerSettings(address=address, admin_address=admin, timeout_seconds=300)
                ledger = await stack.enter_async_context(Ledger(settings))
                participants.append(Participant(number, ledger, set()))
            while dars:
                dar = dars.pop(0).read_bytes()
                await asyncio.gather(*(each.ledger.upload(dar) for each in participants))
            self.here, self.there = participants
            self.simulator, self._control = simulator, control
            opening = World.open(self.here.ledger.settings.address, simulator, folder, host)
            self.world = world = await stack.enter_async_context(opening)
            namespaces = sorted({await each.ledger.namespace() for each in participants})
            world.configure(registry={"trusted_namespaces": namespaces})
            if simulator:
                simulator.network.confirmation_seconds = 0.3
            elif await world.ledger.pruned_up_to():  # By an earlier test.
                async with world.certifier(skip_missing_history=True):
                    pass
            yield self

    async def _party(self, on, key):
        on.parties.add(party := await on.ledger.allocate_party(party_hint(key.did)))

        async def is_known():
            return not await self.here.ledger.lacks_party(party)

        await eventually(is_known)
        return party

    def _wallet(self, on, party):
        world = self.world
        options = {"publish": world.host.publish, "now": world.now}
        return Wallet(on.ledger, party, world.token, **options)

    async def agent(self, on, **terms):
        party = await self._party(on, key := Key.generate())
        await self.world.enroll(key.did, party=party, proof=prove_party(key, party))
        enroll = self.world.enroll
        self.world.enroll = lambda did, **given: enroll(did, update=True, **given)
        agent = await self.world.agent(key=key, **terms)
        del self.world.enroll
        agent = replace(agent, wallet=self._wallet(on, party))
        await eventually(agent.wallet.balance)
        return agent

    async def shop(self, on, *, preapproved=True):
        party = await self._party(on, key := Key.generate())
        shop = Shop(key, self._wallet(on, party))
        if preapproved:
            await ReferenceToken(on.ledger, self.world.token.instrument).preapprove(party)

            async def is_seen():
                stranger = Shop(key, self._wallet(on, self.world.admin))
                return (await self.world.factory(stranger, shop)).transfer_kind == "direct"

            await eventually(is_seen)
        return shop

    async def pass_time(self, until):
        ahead = until - self.world.now() + timedelta(seconds=1)
        if self.simulator:
            self.simulator.advance(max(ahead, timedelta()))
        else:
            await asyncio.sleep(ahead.total_seconds())

    @asynccontextmanager
    async def stopped(self, participant):
        """With no `control`, Canton's is only disconnected, which looks the same to the others."""
        if self.simulator:
            self.simulator.network.offline |= participant.parties
        elif self._control:
            await self._order("stop", participant)
        else:
            await participant.administer(
                "SynchronizerConnectivityService", "DisconnectAllSynchronizers"
            )
        try:
            yield
        finally:
            if self.simulator:
                self.simulator.network.offline -= participant.parties
            elif self._control:
                await self._start(participant)
            else:
                await participant.administer(
                    "SynchronizerConnectivityService", "ReconnectSynchronizers"
                )

    @asynccontextmanager
    async def unvetted(self, participant):
        if self.simulator:
            self.simulator.network.unvetted |= participant.parties
            yield
            self.simulator.network.unvetted.clear()
            return
        listed = await participant.administer("PackageService", "ListDars", limit=1000)
        ids = [each.main for each in listed.dars if each.name.startswith(TOKEN_PACKAGE)]
        for id in ids:
            await participant.administer("PackageService", "UnvetDar", main_package_id=id)
        await asyncio.sleep(3)  # For the other participant to learn of it.
        try:
            yield
        finally:
            for id in ids:
                await participant.administer(
                    "PackageService", "VetDar", main_package_id=id, synchronize=True
                )
            await asyncio.sleep(3)

    async def prune(self, offset):
        if self.simulator:
            return self.simulator.prune(offset)
        ledger = self.here.ledger
        service = protos.admin.ParticipantPruningServiceStub(ledger._channel)

        async def is_pruned():
            """Canton waits until the other participant has agreed on the state at that time."""
            for each in self.here, self.there:  # Only a transaction makes it look again.
                await ping(each.ledger, min(each.parties))
            try:
                await ledger._call(service.Prune, protos.admin.PruneRequest(prune_up_to=offset))
            except LedgerError as error:
                if error.error_id not in ("UNSAFE_TO_PRUNE", "OFFSET_OUT_OF_RANGE"):
                    raise
                await asyncio.sleep(5)
            return await ledger.pruned_up_to() >= offset

        return await eventually(is_pruned, 300)

    async def back_up(self):
        if not self.simulator:
            if not self._control:
                pytest.skip("restoring a participant needs --ledger-control")
            async with self.stopped(self.here):
                await self._order("backup", self.here)

    async def restore(self):
        if self.simulator:
            return self.simulator.restore()
        async with self.stopped(self.here):
            return await self._order("restore", self.here)

    async def _start(self, participant):
        await self._order("start", participant)

        async def is_connected():
            try:
                await self.world.ledger.end()
                return await participant.ledger.synchronizers("")
            except LedgerError:
                return False

        await eventually(is_connected)

    async def _order(self, verb, participant):
        command = [self._control, verb, str(participant.number)]
        await asyncio.to_thread(subprocess.run, command, check=True)
