"""The middleware's own answers: the challenge, and each refusal."""

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from x402.http.utils import encode_payment_response_header
from x402.schemas import SettleResponse

from validator.api import REJECT_REASON
from validator.mandates import Malformed
from validator.wallet import Signer
from validator.x402 import negotiation
from validator.x402.asgi import Answer
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.signatures import Fields, Request
from validator.x402.refusals import PENDING, Refusal

_EXPOSED = (
    "payment-required, payment-response, signature, signature-input, content-digest,"
    f" x-payment-options, x-receipt-format, {REJECT_REASON.lower()}, retry-after"
)


@dataclass
class Challenger:
    key: Signer
    key_id: str
    network: str = ""
    receipt_formats: Sequence[str] = ()
    """These two are known once the facilitator has answered."""

    def refuse(
        self, request: Request, refusal: Refusal | None, headers: Mapping[str, str] = {}
    ) -> Answer:
        """With no `refusal`, the first challenge. Its body is too short for a proxy to compress."""
        said = {"error": refusal.reason, "message": refusal.message} if refusal else {}
        body = json.dumps(said).encode()
        answer = Answer(refusal.status if refusal else 402, Fields(), body)
        if answer.status == 402:  # Only then is the buyer invited to pay.
            answer.add({**headers, **negotiation.options_header(self.receipt_formats)})
        answer.add({"content-type": "application/json", "content-length": str(len(body))})
        answer.add({"cache-control": "no-store, no-transform"})
        if refusal and refusal.token:
            answer.add({REJECT_REASON: refusal.token})
        if refusal and refusal.reason == PENDING and self.network:
            # The SDK's own client looks no further than this header.
            unknown = SettleResponse(
                success=False, error_reason=PENDING, transaction="", network=self.network
            )
            answer.add({"payment-response": encode_payment_response_header(unknown)})
            answer.add({"retry-after": "1"})
        if answer.headers.get("payment-required"):
            challenge = signatures.Response(402, answer.headers, body, request)
            components, now = signatures.CHALLENGE.full, int(time.time())
            with suppress(Malformed):  # A target or a host that no client could sign either.
                answer.add(signatures.sign(challenge, self.key, self.key_id, components, now))
        expose_to_browser(request, answer)
        return answer


def expose_to_browser(request: Request, answer: Answer) -> None:
    """A page that the app's CORS rules admit must be able to read the payment's headers."""
    if request.headers.get("origin"):
        answer.headers.append(("access-control-expose-headers", _EXPOSED))
