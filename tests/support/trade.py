"""A trade that settles through allocations."""

from dataclasses import asdict

from tests.support.gate import holdings
from tests.support.world import HOUR
from validator.ledger.standard import v1, v2
from validator.mandates import Timestamp
from validator.wallet import Payment, from_units

NO_META = {"values": {}}


class Trade:
    """The agent pays the shop through one leg, and a venue executes."""

    @classmethod
    async def between(cls, world, **limits):
        trade = cls()
        trade.world, trade.agent = world, await world.agent(**limits)
        trade.shop, trade.venue = (
            await world.shop(preapproved=False),
            await world.shop(preapproved=False),
        )
        trade.settlement = {
            "executors": [trade.venue.party],
            "id": "trade",
            "cid": None,
            "meta": NO_META,
        }
        return trade

    def instant(self, from_now):
        return Timestamp.at(self.world.now() + from_now).instant

    async def leg(self, amount, *, keys=True, id="cash"):
        mandate = self.agent.mandate(self.shop, amount)
        return {
            "transferLegId": id,
            "sender": asdict(self.agent.wallet.account),
            "receiver": asdict(self.shop.wallet.account),
            "amount": from_units(amount, 2),
            "instrumentId": "USDX",
            "meta": {
                "values": mandate.meta(await self.world.host.publish(mandate.bundle()))
                if keys
                else {}
            },
        }

    async def allocate(self, wallet, sides, settlement=None, inputs=None, **terms):
        allocation = {
            "admin": self.world.admin,
            "authorizer": asdict(wallet.account),
            "transferLegSides": sides,
            "settlementDeadline": self.instant(HOUR),
            "nextIterationFunding": None,
            "committed": False,
            "meta": NO_META,
        } | terms
        pays = any(side["side"] == v2.PAYS for side in sides)
        arguments = {"settlement": settlement or self.settlement, "allocation": allocation}
        return await self._start(wallet, v2.ALLOCATE, pays, arguments, inputs)

    async def pay_legs(self, legs, **terms):
        """With the agent's holdings of every instrument."""
        held = await holdings(self.world, self.agent.party)
        inputs = [id for id, each in held.items() if not each["lock"]]
        sides = [v2.side_of(leg, v2.PAYS) for leg in legs]
        return await self.allocate(self.agent.wallet, sides, inputs=inputs, **terms)

    async def allocate_v1(self, leg):
        account, world = self.agent.wallet.account, self.world
        provided = {"cip-112/sender.provider": account.provider, "cip-112/sender.id": account.id}
        leg = leg | {
            "sender": self.agent.party,
            "receiver": self.shop.party,
            "instrumentId": {"admin": world.admin, "id": "USDX"},
            "meta": {"values": leg["meta"]["values"] | (provided if account.provider else {})},
        }
        settlement = {
            "executor": self.venue.party,
            "settlementRef": self.settlement,
            "requestedAt": self.instant(-HOUR),
            "allocateBefore": self.instant(HOUR),
            "settleBefore": self.instant(2 * HOUR),
            "meta": NO_META,
        }
        allocation = {"settlement": settlement, "transferLegId": "cash", "transferLeg": leg}
        return await self._start(self.agent.wallet, v1.ALLOCATE, True, {"allocation": allocation})

    async def _start(self, wallet, choice, pays, arguments, inputs=None):
        if inputs is None:
            inputs = list((await wallet._holdings.read())[0]) if pays else []
        started = await self.world.use_factory(
            wallet.party,
            choice,
            **arguments,
            requestedAt=self.instant(-HOUR),
            inputHoldingCids=inputs,
        )
        return Payment(
            self.world.ledger,
            wallet.party,
            *started,
            wallet._withdraw_if_refused if wallet.account.provider else None,
        )

    async def settle(self, legs, *allocations, actors=None):
        legs = legs if isinstance(legs, list) else [legs]
        finalized = [
            {
                "allocationCid": each.contract_id,
                "extraTransferLegSides": [],
                "nextIterationFunding": None,
            }
            for each in allocations
        ]
        arguments = {"settlement": self.settlement, "transferLegs": legs, "allocations": finalized}
        await self.world.use_factory(actors or self.venue.party, v2.SETTLE_BATCH, **arguments)

    async def receipt(self, *legs):
        return await self.allocate(self.shop.wallet, [v2.side_of(e, v2.RECEIVES) for e in legs])

    @property
    def everyone(self):
        return [self.venue.party, self.agent.party, self.shop.party]
