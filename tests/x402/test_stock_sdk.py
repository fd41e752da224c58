"""The SDK's own middleware and clients, with only our scheme plugged in."""

import pytest
from x402.http.utils import decode_payment_required_header, decode_payment_response_header

from tests.support.stock_sdk import stock_buyer, stock_shop
from validator.x402 import receipt_of, verify_receipt


async def test_a_payment_completes_and_one_over_the_limit_says_why(market):
    url = await stock_shop(market)
    buyer = await stock_buyer(market, receipt_format="hybrid-pqc", require_format=True)
    bought = await buyer.get(f"{url}/goods")
    assert (bought.status_code, bought.json()) == (200, {"goods": ""})
    report = verify_receipt(receipt_of(bought), await market.jwks())
    assert (report.receipt_format, report.core["amount"]) == ("hybrid-pqc", "150")

    refused = await buyer.get(f"{url}/dear")
    challenge = decode_payment_required_header(refused.headers["payment-required"])
    assert (refused.status_code, challenge.error) == (402, "per_transaction_exceeded")
    assert challenge.extensions["receipt-format"]["info"]["default"] == "classical-es256k"
    assert await market.balances() == (9850, 150)


@pytest.mark.parametrize("ours", [False, True], ids=["stock middleware", "ours"])
async def test_a_stock_buyer_that_asks_again_after_pending_does_not_pay_again(
    simulated_market, ours
):
    market = simulated_market
    url, buyer = await (market.sell() if ours else stock_shop(market)), await stock_buyer(market)

    async def slow_down():
        market.world.simulator.delay_finality(2.6)

    market.during = slow_down
    first = await buyer.get(f"{url}/goods")
    answer = decode_payment_response_header(first.headers["payment-response"])
    assert answer.error_reason == "settlement_pending"
    assert (await buyer.get(f"{url}/goods")).status_code == 200
    assert await market.balances() == (9850, 150)
