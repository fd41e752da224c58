"""What a merchant remembers of each payment, so that a lost answer costs nobody anything.

    has a key for `/settle` -> its response is kept -> settled -> sent

Each step is taken once, by whichever worker is first.
"""

import json
import logging
import secrets
from hashlib import sha256

from validator.x402 import refusals
from validator.x402.asgi import Answer
from validator.x402.merchant.shared_store import SharedStore
from validator.x402.message_signatures.signatures import Fields, Request

log = logging.getLogger(__name__)

_KEY_SECONDS = 24 * 3600


class Deliveries:
    """If the store fails, each method raises the refusal that invites the same payment again."""

    def __init__(
        self, store: SharedStore, merchant: str, keep_seconds: int, max_kept_bytes: int
    ) -> None:
        self._store, self._prefix = store, f"x402:{sha256(merchant.encode()).hexdigest()[:16]}"
        self._keep_seconds, self._max_kept_bytes = keep_seconds, max_kept_bytes
        self._key_seconds = max(_KEY_SECONDS, keep_seconds)

    async def settle_key(self, hash: str) -> str:
        """The idempotency key with which the facilitator gives its success again."""
        key = secrets.token_hex(16).encode()
        if not await self._add(f"key:{hash}", key, self._key_seconds):
            key = await self._get(f"key:{hash}") or key
        return key.decode()

    async def is_fresh(self, signature: bytes, seconds: int) -> bool:
        """Whether no worker has seen this message signature."""
        return await self._add(f"signature:{signature.hex()}", b"1", seconds)

    async def keep(self, hash: str, request: Request, answer: Answer) -> None:
        if self._keep_seconds and len(answer.body) <= self._max_kept_bytes:
            head = json.dumps([_summary(request), answer.status, answer.headers]).encode()
            await self._add(f"response:{hash}", head + b"\n" + answer.body, self._keep_seconds)

    async def kept(self, hash: str, request: Request) -> Answer | None:
        """Raises `Refusal` if it answers another request."""
        if not (value := await self._get(f"response:{hash}")):
            return None
        head, _, body = value.partition(b"\n")
        summary, status, headers = json.loads(head)
        if summary != _summary(request):
            raise refusals.replayed()
        return Answer(status, Fields(map(tuple, headers)), body)

    async def was_sent(self, hash: str) -> bool:
        return bool(await self._get(f"sent:{hash}"))

    async def note_sent(self, hash: str) -> bool:
        """False if it was sent before."""
        return await self._add(f"sent:{hash}", b"1", self._key_seconds)

    async def note_settled(self, hash: str) -> bool:
        """False if another run of the handler has gone on to its background tasks."""
        return await self._add(f"settled:{hash}", b"1", self._key_seconds)

    async def _get(self, name: str) -> bytes | None:
        try:
            return await self._store.get(f"{self._prefix}:{name}")
        except Exception as error:  # The store may be any client's.
            log.error("shared_store: %s", error)
            raise refusals.pending() from None

    async def _add(self, name: str, value: bytes, seconds: int) -> bool:
        try:
            return bool(await self._store.set(f"{self._prefix}:{name}", value, ex=seconds, nx=True))
        except Exception as error:
            log.error("shared_store: %s", error)
            raise refusals.pending() from None


def _summary(request: Request) -> str:
    return sha256(f"{request.method} {request.target} ".encode() + request.body).hexdigest()
