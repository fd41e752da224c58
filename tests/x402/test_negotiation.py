"""What the receipts draft asks of the three messages, as they are on the wire."""

import httpx

from tests.support.market import ACTION
from validator.mandates.actions import action_ref
from validator.mandates.canonical import to_base64url
from validator.x402 import negotiation, receipt_of, refusal_of, verify_receipt
from validator.x402.intents import read_header
from validator.x402.receipts import CLASSICAL, HYBRID


async def test_each_message_has_the_members_of_its_extension(market):
    url, jwks = f"{await market.sell()}/goods", await market.jwks()
    offered = negotiation.info_in((await market.challenge(url)).extensions)
    assert offered["default"] == CLASSICAL and CLASSICAL in offered["supported"]

    class Recording(httpx.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            self.payment = request.headers.get("payment-signature")
            return await super().handle_async_request(request)

    wire = Recording(verify=False)
    buyer = await market.buyer(wire=wire, receipt_format=HYBRID, require_format=True)
    for action, digest in (None, None), (ACTION, to_base64url(action_ref(ACTION))):
        bought = await buyer.get(url, extensions={"action": action})
        asked = negotiation.info_in(read_header(wire.payment)["extensions"])
        assert (asked["receipt_format"], asked["required"]) == (HYBRID, True)
        info = negotiation.info_in(read_header(bought.headers["payment-response"])["extensions"])
        assert info["receipt_format"] == HYBRID and "receipt" in info
        for members in info, verify_receipt(receipt_of(bought), jwks).core:
            assert members.get("action_ref", "absent") == (digest or "absent")
    assert len(digest) == 43


async def test_an_unknown_reason_token_is_a_refusal_like_any_other(market):
    class Refusing(httpx.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            if "payment-signature" not in request.headers:
                return await super().handle_async_request(request)
            headers = {"x-receipt-reject-reason": "NotYetInvented"}
            return httpx.Response(451, headers=headers, stream=httpx.ByteStream(b""))

    buyer = await market.buyer(wire=Refusing(verify=False))
    refused = await buyer.get(f"{await market.sell()}/goods")
    assert (refused.status_code, refusal_of(refused)) == (451, None)
    assert await market.balances() == (10_000, 0)
