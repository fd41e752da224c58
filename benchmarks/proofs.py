"""STARK receipts: proving, verifying, and the size of a proof."""

import secrets
import statistics
from collections.abc import Iterator

from benchmarks.scene import NAMESPACE, Figure, microseconds_each
from validator.x402 import verify_receipt
from validator.x402.receipts import stark
from validator.x402.receipts.keys import Keys
from validator.x402.receipts.saving import attach_proof

_INSTRUMENT = {"admin": f"registry::{NAMESPACE}", "id": "USDX"}


def proofs(rounds: int) -> Iterator[Figure]:
    """Nothing, without the extension."""
    if not stark.extension():
        return
    keys, made, saved = Keys.generate(), [], []

    def prove(_: int) -> None:
        opening = stark.Opening.salted(1999, "1", secrets.token_bytes(32))
        made.append(stark.prove(opening, _INSTRUMENT, 5000))

    proving = microseconds_each(rounds, 1, it=prove)["it µs"] / 1000
    for each in made:
        receipt = stark.issue({"payment_hash": ""}, each, "", keys)["receipt"]
        saved.append(attach_proof(receipt.encode(), each.proof))
    times = microseconds_each(rounds, 1, it=lambda at: verify_receipt(saved[at], keys.jwks))
    verifying, size = times["it µs"] / 1000, statistics.median(len(each.proof) for each in made)
    yield Figure("Making a STARK proof", proving, "ms", "under 1000", proving < 1000)
    yield Figure("Verifying a saved STARK receipt", verifying, "ms", "under 50", verifying < 50)
    yield Figure("A STARK proof", size / 1000, "kB", "", None)
