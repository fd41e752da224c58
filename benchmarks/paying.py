"""x402: verifying a signed message, and what paying adds to a request."""

import asyncio
import secrets
import statistics
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace

import httpx
from algovoi_rfc9421_verifier import verify_request

from benchmarks.scene import Figure, microseconds_each
from validator.sandbox.demo_x402 import market
from validator.wallet import Key
from validator.x402 import MandateClientScheme, PayingTransport, SignaturePolicy
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import key_id_of
from validator.x402.message_signatures.signatures import Fields, Request
from validator.x402.message_signatures.verifier import MessageVerifier


def _signed_request(key: Key) -> Request:
    headers = Fields([("host", "shop.example"), ("payment-signature", secrets.token_urlsafe(2000))])
    request = Request("POST", "https://shop.example", "/prices", headers, bytes(500))
    covered = [each for each in signatures.PAYMENT.full if each[0] != "@query"]
    added = signatures.sign(request, key, key_id_of(key.did), covered, int(time.time()))
    return replace(request, headers=Fields([*headers, *added.items()]))


def messages(count: int) -> Iterator[Figure]:
    key, rounds = Key.generate(), 30
    requests = [_signed_request(key) for _ in range(count + 1)]
    verifier = MessageVerifier(SignaturePolicy(required=True, accept_bare_minimum=True))
    asyncio.run(verifier.verify(requests.pop()))

    def ours(number: int) -> None:
        # With its key cached it never waits, so it needs no event loop.
        try:
            verifier.verify(requests[number]).send(None)
        except StopIteration:
            return
        raise RuntimeError("the verifier waited")

    def theirs(number: int) -> None:
        request = requests[number]
        result = verify_request(
            method=request.method,
            authority="shop.example",
            path=request.target,
            headers=dict(request.headers),
            body=request.body,
            public_key=key.public_key,
        )
        if not result.valid:
            raise RuntimeError(result.errors)

    times = microseconds_each(rounds, count // rounds, ours=ours, algovoi=theirs)
    ratio = times["ours µs"] / times["algovoi µs"]
    what = "A signed request, against algovoi-rfc9421-verifier"
    yield Figure(what, ratio, "x", "at most 1x", ratio <= 1, times)


async def added_delay(count: int) -> AsyncIterator[Figure]:
    times: dict[str, list[float]] = {"/": [], "/prices": []}
    async with market() as opened:
        scheme = MandateClientScheme(opened.validator, opened.wallet, opened.mandate)
        transport = PayingTransport(scheme)
        async with httpx.AsyncClient(base_url=opened.shop_url, transport=transport) as http:
            for path in [*times] * count:
                began = time.perf_counter()
                (await http.get(path)).raise_for_status()
                times[path].append((time.perf_counter() - began) * 1000)
                await asyncio.sleep(0.01)  # Or the validator's rate limit would be measured.
    free, paid = map(statistics.median, times.values())
    measured = {"paid ms": paid, "free ms": free, "times as long": paid / free}
    yield Figure(
        "Paying for a request adds, on the simulator", paid - free, "ms", "", None, measured
    )
