"""The facilitator: it tells a merchant whether a payment is held, and has it certified.

It judges nothing. The certifier has reserved the amount, and checks again before it sends.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from hashlib import sha256

from x402.schemas import (
    SettleResponse,
    SupportedKind,
    SupportedResponse,
    VerifyRequest,
    VerifyResponse,
)

from resolvers import Unavailable
from validator.ledger import LedgerError
from validator.mandates import Malformed, Timestamp
from validator.mandates.actions import pseudonym
from validator.mandates.canonical import to_base64url
from validator.runtime import Runtime, errors
from validator.runtime.settings import X402Settings
from validator.runtime.signals import ORDER
from validator.store import Outcome, StoreUnavailable, Transaction
from validator.x402 import negotiation, receipts, refusals
from validator.x402.facilitator import held_payments
from validator.x402.facilitator.held_payments import Claim, Held
from validator.x402.facilitator.proving import Prover
from validator.x402.intents import SCHEME, SignedIntent, on_the_wire, read_model
from validator.x402.receipts import stark
from validator.x402.receipts.keys import KeyFile
from validator.x402.receipts.stark import Proven
from validator.x402.refusals import INVALID, PENDING, Refusal

log = logging.getLogger(__name__)

_OUTAGES = Unavailable, LedgerError, StoreUnavailable


class Facilitator:
    """`merchant` is a proven DID, `request` the SDK's JSON, and `key` an idempotency key."""

    def __init__(self, runtime: Runtime, settings: X402Settings) -> None:
        self.keys = KeyFile(settings.receipt_keys)
        self._runtime = runtime
        self._settings = settings
        self._network = runtime.settings.registry.chain
        self._formats = [receipts.STARK] if stark.extension() else []
        self._formats += receipts.HYBRID, receipts.CLASSICAL
        self._prover = Prover()
        self._instruments = {
            each.instrument: each for each in runtime.settings.instruments if not each.provider
        }

    def supported(self) -> SupportedResponse:
        instruments = [
            each.model_dump(include={"admin", "id", "decimals"})
            for each in self._instruments.values()
        ]
        extra = {"instruments": instruments, "receiptFormats": self._formats}
        return SupportedResponse(
            kinds=[
                SupportedKind(x402_version=2, scheme=SCHEME, network=self._network, extra=extra)
            ],
            extensions=[negotiation.EXTENSION],
            signers={self._network: sorted({each.admin for each in self._instruments})},
        )

    async def verify(self, merchant: str, request: object, key: str | None) -> VerifyResponse:
        try:
            claim = await self._admit(merchant, request, key)
            await self._wait(claim, held_payments.find, self._settings.verify_seconds)
        except (Refusal, *_OUTAGES) as error:
            refusal = _as_refusal(error)
            return VerifyResponse(
                is_valid=False, invalid_reason=refusal.reason, invalid_message=refusal.message
            )
        return VerifyResponse(is_valid=True, payer=pseudonym(claim.intent.payer))

    async def settle(
        self, merchant: str, request: object, key: str | None, proofs_url: str
    ) -> SettleResponse:
        held = proven = None
        try:
            claim = await self._admit(merchant, request, key)
            if claim.receipt_format == receipts.STARK:
                held = await self._wait(claim, held_payments.find, self._settings.verify_seconds)
                proven = await self._prove(claim, held)
            held = await self._wait(claim, held_payments.order, self._settings.verify_seconds)
            self._runtime.signals.send(ORDER)
            held = await self._wait(claim, _find_completed, self._settings.settle_seconds)
            answer = held.payment.answer or await self._success(claim, held, proven, proofs_url)
            return SettleResponse.model_validate_json(
                await self._runtime.store.run(
                    partial(held_payments.hand_out, claim, answer, proven)
                )
            )
        except (Refusal, *_OUTAGES) as error:
            refusal = _as_refusal(error)
        return SettleResponse(
            success=False,
            error_reason=refusal.reason,
            error_message=refusal.message,
            # The SDK asks again only if it is given a transaction.
            transaction=held.instruction.created_by if held and refusal.reason == PENDING else "",
            network=self._network,
        )

    async def _admit(self, merchant: str, request: object, key: str | None) -> Claim:
        """Everything that can be checked without the transfer."""
        try:
            asked = read_model(VerifyRequest, request)
        except Malformed as error:
            raise Refusal(refusals.MALFORMED, error) from None
        payload, signed = asked.payment_payload, SignedIntent.read(asked.payment_payload.payload)
        intent, terms = signed.intent, signed.intent.accepted
        if (asked.x402_version, payload.x402_version) != (2, 2):
            raise Refusal(INVALID, "x402Version is not 2")
        if signed.written["accepted"] != on_the_wire(payload.accepted):
            raise Refusal(INVALID, "the intent has other terms than its payment")
        is_for_resource = terms.extra.resource in (None, intent.resource)
        if payload.accepted != asked.payment_requirements or not is_for_resource:
            raise Refusal("terms_mismatch", "the intent has other terms than the merchant's")
        instrument = terms.extra.instrumentId.instrument
        is_served = instrument in self._instruments and terms.asset == instrument.id
        if terms.network != self._network or not is_served:
            raise Refusal("unsupported_asset", "this facilitator has no such network or instrument")

        known = await self._runtime.store.run(
            lambda tx: tx.enrolments.of_dids({merchant, intent.payer})
        )
        parties = {each.did: each.party for each in known}
        if (merchant, parties.get(merchant)) != (terms.extra.merchant, terms.payTo):
            raise Refusal("merchant_mismatch", "the caller is not the merchant behind payTo")
        if intent.payer == merchant:
            raise Refusal("self_payment", "the payer is the merchant")
        if intent.payer not in parties or not await self._is_signed(signed):
            raise Refusal("payer_unproven", "the intent is not signed by an enrolled payer")
        wish = payload.extensions
        if intent.required_receipt_format:
            wish = negotiation.ask_for(intent.required_receipt_format, True, {})
        return Claim(
            intent=intent,
            hash=signed.hash,
            sender=(sender := parties[intent.payer]),
            decimals=self._instruments[instrument].decimals,
            receipt_format=await self._format_for(wish, sender, signed.hash),
            requires_format=negotiation.info_in(wish).get("required") is True,
            key=key and sha256(key.encode()).hexdigest(),
        )

    async def _format_for(self, extensions: object, sender: str, hash: str) -> str:
        try:
            return negotiation.choose(extensions, self._formats)
        except Refusal:
            # A validator that has the format may have ordered it. Then it is too late to refuse.
            payment = await self._runtime.store.read(lambda tx: tx.payments.find(sender, hash))
            if payment and payment.answer:
                return receipts.STARK  # The only one that we can lack. Its answer is given again.
            if payment and payment.is_ordered:
                raise refusals.pending() from None  # Only such a validator can answer it.
            raise

    async def _prove(self, claim: Claim, held: Held) -> Proven | None:
        """Prove before ordering, so that a buyer who requires a proof pays nothing if it fails."""
        hash = held.instruction.certification
        verdict = await self._runtime.store.read(lambda tx: tx.verdicts.get(hash))
        if held.payment.answer:
            return None
        try:
            if not verdict:
                raise LookupError("its verdict is not in the store")
            return await self._prover.prove(claim.intent, verdict.record)
        except Exception as error:  # Whatever the cause, another receipt may still do.
            log.warning("payment %s has no STARK proof: %s", claim.hash, error)
            if not claim.requires_format:
                return None
            if isinstance(error, ValueError) and not held.payment.is_ordered:
                # Shadow mode has let it over its ceiling.
                raise Refusal(refusals.UNSUPPORTED_FORMAT, error) from None
            raise refusals.pending() from None

    async def _is_signed(self, signed: SignedIntent) -> bool:
        with suppress(errors.Refusal):
            return await self._runtime.verifies(signed.signature, signed.digest)
        return False

    async def _wait(
        self, claim: Claim, look: Callable[[Claim, int, Transaction], Held | None], seconds: float
    ) -> Held:
        runtime, deadline = self._runtime, time.monotonic() + seconds
        now = await runtime.clock.now()
        with runtime.signals.listen(claim.hash) as changes:
            while not (held := await runtime.store.run(partial(look, claim, now))):
                if time.monotonic() >= deadline:
                    raise refusals.pending()
                await changes.next()
        return held

    async def _success(
        self, claim: Claim, held: Held, proven: Proven | None, proofs_url: str
    ) -> str:
        intent, terms, instruction = claim.intent, claim.intent.accepted, held.instruction
        if claim.requires_format and claim.receipt_format == receipts.STARK and not proven:
            raise refusals.pending()  # Any other receipt would show the amount.
        payer = pseudonym(intent.payer)
        core: dict[str, object] = {
            "payment_hash": claim.hash,
            "network": terms.network,
            "transaction": instruction.ended_by,
            "record_time": Timestamp.at(instruction.ended_at or 0).text,
            "amount": str(terms.amount),
            "instrument": terms.extra.instrumentId.model_dump(),
            "pay_to": terms.payTo,
            "merchant": terms.extra.merchant,
            "payer_pseudonym": payer,
            "verdict_hash": instruction.certification,
        }
        if intent.action_ref:
            core["action_ref"] = to_base64url(intent.action_ref)
        if cited := intent.grant_hash:
            chain = await self._runtime.store.read(lambda tx: tx.grants.chain(cited))
            core["grant_hashes"] = [each.hash for each in chain] or [cited]
        return SettleResponse(
            success=True,
            payer=payer,
            transaction=instruction.ended_by or "",
            network=terms.network,
            amount=str(terms.amount),
            extensions=self._receipt(claim.receipt_format, core, proven, proofs_url),
        ).model_dump_json(exclude_none=True)

    def _receipt(
        self, format: str, core: dict[str, object], proven: Proven | None, proofs_url: str
    ) -> dict[str, object]:
        keys = self.keys.current()
        if proven:
            info = stark.issue(core, proven, proofs_url + proven.hash, keys)
            opening = {"info": proven.opening.to_json()}
            return {negotiation.EXTENSION: {"info": info}, negotiation.OPENING: opening}
        format = receipts.CLASSICAL if format == receipts.STARK else format
        return {negotiation.EXTENSION: {"info": receipts.issue(format, core, keys)}}


def _find_completed(claim: Claim, now: int, tx: Transaction) -> Held | None:
    held = held_payments.find(claim, now, tx)
    return held if held and held.instruction.outcome is Outcome.COMPLETED else None


def _as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    log.warning("an x402 payment waits: %s", error)
    return refusals.pending()
