"""Webhooks from a running validator to a real HTTPS server, verified by the standard's library."""

import asyncio
import json
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.approvals import asking_over, owner_of, pending, result_of
from tests.support.command import canton_mandate
from tests.support.stores import on_both, on_postgresql
from tests.support.world import HOSTILE, HOUR, eventually
from validator.api.webhooks import AddedEndpoint, EndpointList
from validator.mandates.times import SECOND
from validator.owner.approvals import approve
from validator.rules import Reason, Revocation
from validator.runtime import Runtime, SettingsError
from validator.store.verdicts import MINUTE, StoredVerdict
from validator.store.webhooks import OPERATOR
from validator.wallet import Mandate, ValidatorError, make_intent, save_key
from validator.webhooks import (
    approvals,
    budgets,
    delivery,
    endpoints,
    events,
    sender,
    transport,
    verdicts,
)

SECRET = transport.new_secret()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name in "POLL_SECONDS", "IDLE_SECONDS", "REVIEW_SECONDS":
        monkeypatch.setattr(sender, name, 0.03)
    monkeypatch.setattr(sender, "_REST_PER_WORK", 0)


class Receiver:
    def __init__(self, host, path, secret=SECRET):
        self.url, self.secret, self.status, self.requests = host.url(path), secret, 204, []
        self.ca_file, self.headers = str(host.ca_file), {}
        host.routes[path] = self._answer

    def _answer(self, request):
        status = self.status
        self.requests.append((request.body, dict(request.headers)))
        request.answer(status, **self.headers)

    @property
    def settings(self):
        return {"url": self.url, "secret": self.secret, "ca_file": self.ca_file}

    @property
    def ids(self):
        return [headers["webhook-id"] for _, headers in self.requests]

    def data(self, type):
        messages = [Webhook(self.secret).verify(*each) for each in self.requests]
        return [each["data"] for each in messages if each["type"] == type]


async def register(api, url, **more):
    body = json.dumps({"url": url, **more}).encode()
    return await api.call(AddedEndpoint, "/v1/webhooks", body)


async def refusal_of(awaitable):
    with pytest.raises(ValidatorError) as caught:
        await awaitable
    return caught.value.status, str(caught.value)


def queued(world):
    with world.store.transaction() as tx:
        rows = tx.webhooks._db.all("SELECT body FROM webhook_messages")
    return [json.loads(body) for (body,) in rows]


@asynccontextmanager
async def without_a_sender(world):
    """The test runs the sender's steps itself, so it can also tell that nothing was queued."""
    world.configure(webhooks={"endpoints": [Receiver(world.host, "/all").settings]})
    async with world.certifier() as runtime:
        await endpoints.store_operator_endpoints(runtime)
        yield runtime


@on_both
async def test_an_owner_hears_of_its_own_agents_and_the_operator_of_all(simulated, host, caplog):
    world, mine, everyone = simulated, Receiver(host, "/mine"), Receiver(host, "/all")
    host.routes["/slow"] = host.hang
    world.configure(webhooks={"hosts": [host.allowed], "endpoints": [everyone.settings]})
    agent, other, shop = await world.agent(daily=1000), await world.agent(), await world.shop()
    save_key(agent.owner, key := world.folder / "owner.key")

    def webhook(*arguments):
        return canton_mandate("webhook", *arguments, "--key", key, "--validator", world.url)

    async with world.serving() as runtime:
        await register(await world.client(agent.owner), host.url("/slow"))
        mine.secret = (await webhook("add", mine.url)).stdout.strip()
        assert await other.buy(shop, 5001) == await agent.buy(shop, 5002) != "settled"
        await agent.buy(shop, 800)
        await eventually(lambda: len(everyone.requests) == 3 and len(mine.requests) == 2, 10)

        [refused], [used] = mine.data("payment.refused"), mine.data("budget.nearly_used")
        assert (refused["agent"], refused["receiver"]) == (agent.key.did, shop.party)
        assert (refused["amount"], refused["decimals"]) == ("5002", 2)
        assert refused["sentence"] == Reason(refused["reason"]).sentence
        assert (used["kind"], used["spent"], used["limit"]) == ("delegation", "800", "1000")
        assert {each["amount"] for each in everyone.data("payment.refused")} == {"5001", "5002"}
        with pytest.raises(WebhookVerificationError):
            Webhook(everyone.secret).verify(*mine.requests[0])

        mine.status = 410
        assert "it answered 410" in (await webhook("test", mine.url)).stderr
        assert "It is disabled" in (await webhook("list")).stdout
        mine.status = 200
        assert (await webhook("test", mine.url)).exit_code == 0
        listing = (await webhook("list")).stdout
        assert "delivered at" in listing and "disabled" not in listing
        assert len(mine.data("webhook.test")) == 2
        assert mine.secret not in listing + caplog.text
        assert (await webhook("remove", mine.url)).exit_code == 0
        assert (await webhook("remove", mine.url)).exit_code == 1
        assert "Use one of" in (await webhook("add", mine.url, "--event", "refusal")).stderr
        sample = runtime.metrics.registry.get_sample_value
        assert sample("canton_mandate_webhooks_total", {"result": "queued"}) == 7


async def test_an_approval_is_reported_and_its_own_intent_is_not(simulated, host):
    world, agent, shop = simulated, await simulated.agent(), await simulated.shop()
    wanted, others = Receiver(host, "/wanted"), Receiver(host, "/others")
    mandate = Mandate(agent.key.did, asking_over(agent, 100))
    world.configure(webhooks={"hosts": [host.allowed]})
    async with world.serving() as runtime:
        owner, api = await owner_of(agent), await world.client(agent.key)
        wanted.secret = (await register(owner.api, wanted.url)).secret
        await register(owner.api, others.url, events=["budget.nearly_used", "mandate.ending"])

        def prepare():
            return api.prepare(mandate, shop.party, 300, world.now() + HOUR, reason=HOSTILE)

        asked = await pending(prepare())
        [told] = await eventually(lambda: wanted.data("approval.wanted"))
        assert (told["approval"], told["amount"], told["decimals"]) == (asked.id, "300", 2)
        assert told["unverified_agent_words"] == HOSTILE and wanted.requests[0][0].isascii()

        await approve(owner, asked.id, HOUR)
        wallet = await api.wallet(world.ledger)
        assert await result_of(wallet.pay(shop.party, 300, await prepare())) == "settled"
        world.simulator.advance(timedelta(minutes=59))
        runtime.clock.doubt()
        await approvals.report_new(runtime)
        await budgets.review(runtime, agent.key.did)
        await eventually(lambda: not queued(world))
    assert (len(wanted.requests), others.requests) == (1, [])


async def test_urls_are_guarded_when_added_and_again_when_used(simulated, host):
    world, receiver = simulated, Receiver(host, "/hook")
    agent, other = await world.agent(), await world.agent()
    plain, public_only = f"http://127.0.0.1:{host.port}/", host.allowed | {"allow_private": False}

    async def test(api, id):
        return await api.call(endpoints.EndpointInfo, "/v1/webhooks/test", b'{"id": "%s"}' % id)

    world.configure(webhooks={"hosts": [host.allowed], "endpoints_per_owner": 1})
    async with world.serving():
        api, stranger = await world.client(agent.owner), await world.client(other.owner)
        for url, cause in (
            (plain, "only https"),
            (receiver.url.replace("//", "//user:word@"), "no user name"),
            (host.url("/hook", "127.0.0.1"), "not among the allowed hosts"),
            ("nonsense", "only https"),
        ):
            assert cause in (await refusal_of(register(api, url)))[1]
        assert (await refusal_of(register(await world.client(agent.key), receiver.url)))[0] == 403
        id = (await register(api, receiver.url)).id.encode()
        assert (await refusal_of(register(api, host.url("/second"))))[0] == 409
        assert (await refusal_of(test(stranger, id)))[0] == 404
        removal = stranger.call(EndpointList, "/v1/webhooks/remove", b'{"id": "%s"}' % id)
        assert (await refusal_of(removal))[0] == 404
        assert (await stranger.call(EndpointList, "/v1/webhooks")).endpoints == []
        receiver.status, receiver.headers = 307, {"location": host.url("/elsewhere")}
        assert not (await test(api, id)).last_attempt.delivered

    world.configure(webhooks={"hosts": [public_only]})
    async with world.serving():
        assert "private address" in (await test(api, id)).last_attempt.outcome
        assert "private address" in (await refusal_of(register(stranger, receiver.url)))[1]
    assert host.requests == ["/hook"]

    world.configure(webhooks={"allow_loopback": True})
    async with world.serving():
        added = await register(stranger, f"{world.url}/livez")
        assert (await test(stranger, added.id.encode())).last_attempt.outcome == "it answered 405"
    with pytest.raises(SettingsError, match=r"secret: a secret is whsec_") as caught:
        world.configure(webhooks={"endpoints": [{"url": plain, "secret": "whsec_c2hvcnQ="}]})
    assert "c2hvcnQ" not in str(caught.value)


@on_both
async def test_late_refusals_are_found_once_and_a_flood_is_bounded(simulated, monkeypatch):
    world, agent, shop = simulated, await simulated.agent(), await simulated.shop()
    monkeypatch.setattr(verdicts, "_PAGE", 7)
    monkeypatch.setattr(events, "MAX_WAITING", 30)
    async with without_a_sender(world) as runtime:
        await (payment := await agent.pay(shop, 5001)).verdict()
        start = (await runtime.clock.now() // MINUTE + 1) * MINUTE

        async def refuse(minute, numbers):
            """Returns how many are queued after a look by a process that has just started."""
            with world.store.transaction() as tx:
                for n in numbers:
                    at, reason = start + minute * MINUTE + n // 3, Reason.REVOKED
                    terms = {"reason": reason, "judged_at": at, "valid_until": None}
                    text = f"{minute} {n}"
                    tx.verdicts.put(
                        StoredVerdict(instruction=payment.id, record=text, **terms), agent.party
                    )
            await verdicts.VerdictWatcher(runtime).look()
            return len(queued(world))

        assert await refuse(5, [30]) == 2
        assert await refuse(0, [30]) == 3
        assert await refuse(5, [3]) == await refuse(5, []) == 4
        assert await refuse(6, range(0, 150, 3)) == 24
        assert await refuse(6, [1]) == 24
        assert await refuse(100, range(0, 30, 3)) == 30
        with world.store.transaction() as tx:
            assert [each.dropped for each in tx.webhooks.endpoints_of(OPERATOR)] == [4]
            for table, rows in ("webhook_minutes", 1), ("webhook_told", 10):
                assert tx.webhooks._db.one(f"SELECT COUNT(*) FROM {table}") == (rows,)
    world.reproduce_verdicts = lambda: None  # Those that were put in the store are not cases.


async def test_budgets_and_endings_are_reported_once(simulated):
    world, shop = simulated, await simulated.shop()
    agent = await world.agent(daily=1000, budget=2000)

    async def news(later=None):
        if later:
            world.simulator.advance(later)
            runtime.clock.doubt()
        with world.store.transaction() as tx:
            tx.webhooks._db.execute("DELETE FROM webhook_messages")
        await budgets.review_page(runtime, "")
        return sorted((e["data"].get("spent", ""), e["data"]["root"]) for e in queued(world))

    def note(body):
        with world.store.transaction() as tx:
            tx.mandates.note(body)
        return body.root.hex()

    def intent(description, hours):
        window = {"valid_from": world.now(), "valid_until": world.now() + hours * HOUR}
        terms = {"agent": agent.key.did, "max_amount": 1, "instrument": world.token.instrument}
        return note(make_intent(description=description, **terms, **window))

    daily, whole = agent.delegation.body.root.hex(), agent.intent.body.root.hex()
    async with without_a_sender(world) as runtime:
        for amount, expected in (799, []), (1, [("800", daily)]), (100, []):
            await world.recorded(await agent.pay(shop, amount))
            assert await news() == expected
        assert await news(25 * HOUR) == []
        await world.recorded(await agent.pay(shop, 850))
        assert await news() == [("1750", whole), ("850", daily)]

        ending, revoked, _ = intent("Books", 10), intent("Maps", 10), intent("Data", 10)
        intent("Data", 100)
        with world.store.transaction() as tx:
            tx.revocations.add(Revocation(revoked, agent.owner.did))
        assert await news(7 * HOUR) == []
        assert await news(2 * HOUR) == [("", ending)]
        assert await news(timedelta(minutes=1)) == await news(2 * HOUR) == []


async def test_a_message_outlasts_a_crash_and_is_retried_for_a_day(simulated, host, monkeypatch):
    world, now = simulated, events.wall_clock() + 600 * SECOND
    monkeypatch.setattr(delivery, "wall_clock", lambda: now)
    agent, shop = await world.agent(), await world.shop()

    async with without_a_sender(world) as runtime:
        await agent.buy(shop, 5001)
        await verdicts.VerdictWatcher(runtime).look()
        seen = []
        host.routes["/all"] = lambda r: (seen.append(r.headers["webhook-id"]), host.hang(r))
        await (dying := delivery.Deliveries(runtime)).start_due()
        await eventually(lambda: seen)
        await dying.close()  # It records nothing, like a process that is killed.

    async def attempts_after(seconds):
        nonlocal now
        now += int(seconds * SECOND)
        await (deliveries := delivery.Deliveries(runtime)).start_due()
        await asyncio.gather(*deliveries._tasks.values())
        return len(receiver.requests)

    receiver = Receiver(host, "/all")
    receiver.status, receiver.headers = 503, {"retry_after": 20}
    async with Runtime.open(world.settings) as runtime:
        assert [await attempts_after(s) for s in (0, delivery.CLAIM_SECONDS, 19, 1)] == [0, 1, 1, 2]
        for earlier, seconds in enumerate(delivery.RETRY_SECONDS[1:], 2):
            assert await attempts_after(0.8 * seconds) == earlier
            assert await attempts_after(0.4 * seconds) == earlier + 1
    assert set(receiver.ids) == set(seen) and len(receiver.data("payment.refused")) == 11
    assert queued(world) == [] and 24 < sum(delivery.RETRY_SECONDS) / 3600 < 27


@on_postgresql
async def test_replicas_send_each_message_once(simulated, host):
    world, agent, shop = simulated, await simulated.agent(), await simulated.shop()
    async with without_a_sender(world) as one, Runtime.open(world.settings) as two:
        receiver = Receiver(host, "/all")
        senders = asyncio.gather(sender.Sender(one).run(), sender.Sender(two).run())
        await agent.pay_many(shop, 5001, 15)
        await eventually(lambda: len(receiver.requests) >= 15 and not queued(world))
        senders.cancel()
        await asyncio.gather(senders, return_exceptions=True)
    assert len(receiver.ids) == len({each["payment"] for each in receiver.data("payment.refused")})


async def test_with_no_endpoint_it_leaves_the_store_alone(simulated):
    async with Runtime.open(simulated.settings) as runtime:
        works, enqueue = [], runtime.store._enqueue
        runtime.store._enqueue = lambda queue, work: works.append(work) or enqueue(queue, work)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(sender.Sender(runtime).run(), 0.2)
    assert len(works) <= 2 or runtime.store.is_shared
