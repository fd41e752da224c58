"""One delivery costs one payment, wherever an answer is lost."""

import asyncio

import httpx
import pytest
from fastapi.responses import RedirectResponse

from tests.support.lost_answers import Losing, lossy_facilitator
from tests.support.market import refusal
from tests.support.mcp_server import tools_for
from tests.support.stock_sdk import stock_buyer, stock_shop
from tests.support.world import eventually
from validator.wallet import OutcomeUnknown
from validator.x402 import receipt_of


async def test_only_its_payer_gets_a_lost_response_again_from_any_worker(market, tmp_path):
    port = httpx.URL(first := await market.sell(shared_store=tmp_path / "shared.db")).port
    second = await market.sell(shared_store=tmp_path / "shared.db")
    buyer = await market.buyer(wire=(wire := Losing(httpx.URL(second).port)))
    bought = await buyer.post(f"{first}/goods", content="order")
    assert (bought.json(), dict(bought.cookies)) == ({"goods": "order"}, {"a": "1", "b": "2"})
    assert receipt_of(bought) and len(market.handled) == len(market.shipped) == 1

    copy = dict(wire.lost.headers) | {"host": f"127.0.0.1:{port}"}
    unsigned = {name: text for name, text in copy.items() if not name.startswith("signature")}
    for url in first, second:
        again = await market.http.post(f"{url}/goods", headers=copy, content="order")
        bare = await market.http.post(f"{url}/goods", headers=unsigned, content="order")
        assert (again.status_code, refusal(bare)[:2]) == (401, (409, "NullifierReplay"))
    assert (await market.balances(), len(market.handled)) == ((9850, 150), 1)


@pytest.mark.parametrize("limit", [{"max_kept_bytes": 1}, {"keep_seconds": 0}])
async def test_a_response_that_is_not_kept_is_not_paid_for_twice(market, limit):
    with pytest.raises(OutcomeUnknown, match="is settled"):
        await (await market.buyer(wire=Losing())).get(f"{await market.sell(**limit)}/goods")
    assert (await market.balances(), len(market.handled)) == ((9850, 150), 1)


class Cutting(httpx.AsyncHTTPTransport, httpx.AsyncByteStream):
    """The body of the first paid response ends in `failure`."""

    def __init__(self, failure):
        super().__init__(verify=False)
        self.failure, self.has_cut = failure, False

    async def __aiter__(self):
        yield b"{"
        raise self.failure

    async def handle_async_request(self, request):
        response = await super().handle_async_request(request)
        if response.status_code != 200 or self.has_cut:
            return response
        self.has_cut = True
        await response.aclose()
        return httpx.Response(200, headers=response.headers, stream=self)


@pytest.mark.parametrize("failure", [httpx.ReadError("cut"), asyncio.CancelledError()])
async def test_a_response_that_breaks_off_is_collected_by_the_same_request(market, failure):
    url, buyer = f"{await market.sell()}/goods", await market.buyer(wire=Cutting(failure))
    with pytest.raises(type(failure)):
        await buyer.post(url, content="a")
    for body in "ba":
        assert (await buyer.post(url, content=body)).json() == {"goods": body}
    assert (await market.balances(), len(market.handled)) == ((9700, 300), 2)


async def test_a_model_repeats_a_call_whose_response_broke_off_and_pays_once(market, monkeypatch):
    wire = Cutting(httpx.ReadError("cut"))
    monkeypatch.setattr("validator.mcp.fetching.EnvironmentTransport", lambda _: wire)
    tools = await tools_for(market, url := await market.sell())
    call = "fetch_paid_url", {"url": f"{url}/goods", "max_price": "150"}
    cut, again = [(await tools.call(*call)).content for _ in range(2)]
    assert (cut["refused"], again["body"]) == ("outcome_unknown", '{"goods":""}')
    assert await market.balances() == (9850, 150)


async def test_an_unknown_outcome_runs_the_handler_and_its_background_tasks_once(
    market, monkeypatch
):
    monkeypatch.setattr("validator.x402.merchant.facilitator_client._PAUSES", (0,))
    facilitator, _ = await lossy_facilitator(market, 1)
    bought = await (await market.buyer()).get(f"{await market.sell(validator=facilitator)}/goods")
    await eventually(lambda: market.shipped)
    assert (bought.status_code, len(market.handled), len(market.shipped)) == (200, 1, 1)


async def test_the_sdks_middleware_delivers_after_losing_the_answer_to_settle(market):
    facilitator, lost = await lossy_facilitator(market, 1)
    url, buyer = await stock_shop(market, facilitator), await stock_buyer(market)
    statuses = [(await buyer.get(f"{url}/goods")).status_code for _ in range(2)]
    assert lost and (statuses, await market.shop.wallet.balance()) == ([200, 200], 300)


async def test_a_store_that_fails_takes_no_payment(market):
    class Down:
        async def get(self, name):
            raise ConnectionError

        async def set(self, name, value, **_):
            raise ConnectionError

    url = f"{await market.sell(shared_store=Down())}/goods"
    answer = await market.present(url, (await market.purchase(url)).payload)
    assert (refusal(answer)[::2], market.handled) == ((503, "settlement_pending"), [])


async def test_a_redirect_to_a_priced_route_is_free_unless_a_post_has_done_its_work(market):
    url, buyer, costs = await market.sell(prices={"/a/*": "0.01"}), await market.buyer(), {}
    for method, status in [(m, s) for m in ("GET", "POST") for s in (302, 303, 307)]:
        market.during = lambda s=status: asyncio.sleep(0, RedirectResponse("/A/next", s))
        before = await market.shop.wallet.balance()
        await buyer.request(method, f"{url}/a/old")
        costs[method, status] = await market.shop.wallet.balance() - before
    assert [each for each, cost in costs.items() if cost] == [("POST", 303)]
