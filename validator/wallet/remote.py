"""The wallet of an external party. It needs a key and the validator, and no ledger connection."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NoReturn, Protocol, TypeVar
from urllib.parse import quote

from cachetools import LRUCache, TTLCache
from pydantic import BaseModel

from resolvers.concurrency import SingleFlight
from validator import api
from validator.ledger.registry import Registry
from validator.ledger.standard import v1
from validator.ledger.views import Created
from validator.mandates import Timestamp
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.mandates.idempotency import key_hash, parse_idempotency_key, payment_id
from validator.mandates.meta import IDEMPOTENCY_KEY, REQUEST
from validator.rules import Reason, Transfer
from validator.signing.prepared import Unsafe
from validator.wallet.cosigning import Cosigning, Unsigned
from validator.wallet.errors import OutcomeUnknown, ValidatorError, WalletError
from validator.wallet.holdings import Account
from validator.wallet.keys import Signer
from validator.wallet.mandate import Mandate, meta_and_bundle
from validator.wallet.payment import Payment, PaymentState
from validator.wallet.wallet import Wallet, matching

M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")

Approve = Callable[[Unsigned], bytes]
"""Checks a transaction against what was asked for, and gives its hash."""

_TIDY_SECONDS = 5
_MAX_TIDIED = 10
_RETRY_OFFER_SECONDS = 600
_RETRY_SECONDS = 0.5
_OUTAGE_SECONDS = 30
_ENDED = "settled", "rejected", "returned", "unknown"


class Call(Protocol):
    def __call__(self, answer: type[M], target: str, body: bytes = b"") -> Awaitable[M]: ...


class RemotePayment(Payment):
    """A payment that the validator follows for us."""

    def __init__(self, wallet: "RemoteWallet", info: api.PaymentInfo, approve: Approve | None):
        self._describe(info.id)
        self.transaction: api.TransactionInfo | None = None
        """For a payload: what to hand to whoever executes it."""
        self._wallet, self._approve = wallet, approve
        self._show(info)

    async def refresh(self) -> PaymentState:
        self._show(await self._wallet.read(self.id))
        return self.state

    async def _wait(self, *states: PaymentState) -> PaymentState:
        while self.state in states:
            try:
                await self.go_on()
            except ValidatorError as error:
                if error.is_refusal:
                    raise
                await asyncio.sleep(_RETRY_SECONDS)
        return self.state

    async def go_on(self) -> None:
        """Sign what it needs, or wait a little for news."""
        # The id stays our own, since the wallet remembers by it what it has signed.
        info = self.info.model_copy(update={"id": self.id})
        self._show(await self._wallet.go_on(info, self._approve))

    def _show(self, info: api.PaymentInfo) -> None:
        self.info, self.transfer, self.error = info, info.transfer, info.error
        self.contract_id, self.update_id = info.contract_id or info.id, info.update_id
        self.reason = info.reason if info.status == "rejected" else None
        self.transaction = info.transaction if info.status == "signed" else None
        is_known = info.status in (*_ENDED, "certified")
        self.state = PaymentState(info.status) if is_known else PaymentState.SUBMITTED


class RemoteWallet(Wallet):
    """It accepts top-ups, takes back expired offers, and merges and splits, without being asked."""

    def __init__(
        self,
        call: Call,
        signer: Signer,
        agent: str,
        cosigning: Cosigning,
        registry: Registry,
    ) -> None:
        """`signer` is the agent, or its controller, who can only withdraw."""
        self.account, self.party, self.registry = (
            Account(cosigning.party),
            cosigning.party,
            registry,
        )
        self.now = lambda: datetime.now(UTC)
        self._call, self._signer, self._agent, self._cosigning = call, signer, agent, cosigning
        self._flights: SingleFlight[None] = SingleFlight()
        self._signed_inputs: LRUCache[str, list[frozenset[str]]] = LRUCache(10_000)
        self._failed_offers: TTLCache[str, bool] = TTLCache(10_000, _RETRY_OFFER_SECONDS)
        self._tidied_at = -float(_TIDY_SECONDS)

    async def balance(self) -> int:
        await self._tidy()
        return (await self._funds()).balance

    async def reclaim(self) -> int:
        """Withdraw its expired offers, which is all that an external party can sign for."""
        amount, refusal = 0, None
        for each in (await self._funds()).offers:
            if each.transfer.sender == self.party and each.is_expired:
                try:
                    await self.withdraw(each.contract_id)
                    amount += to_units(each.transfer.amount, LEDGER_DECIMALS)
                except WalletError as error:  # One receiver must not keep the others' funds too.
                    refusal = error
        if refusal:
            raise refusal
        return self._units([amount])

    async def under_way(self) -> list[Created]:
        return [
            Created(
                contract_id=each.contract_id,
                interface=v1.TRANSFER_INSTRUCTION,
                transfer=each.transfer,
                at_gate=not each.awaits_receiver,
            )
            for each in (await self._funds()).offers
        ]

    async def pay(
        self,
        receiver: Account | str,
        amount: int,
        mandate: Mandate | None = None,
        *,
        expires_in: timedelta = timedelta(minutes=10),
        meta: Mapping[str, str] | None = None,
        idempotency_key: str | None = None,
        expires_at: datetime | None = None,
        as_payload: bool = False,
    ) -> RemotePayment:
        """As `Wallet.pay`. It returns once the payment is signed, or has ended.

        With `as_payload`, the validator does not execute it, and `transaction` has it with its
        signature.
        """
        key = (
            str(uuid.uuid4()) if idempotency_key is None else parse_idempotency_key(idempotency_key)
        )
        leg = self._leg(receiver, amount, meta)
        if not Account(**leg["receiver"]).is_plain:
            raise WalletError("nothing was sent: an external party pays only plain accounts")
        cited, bundle = meta_and_bundle(mandate)
        request = api.PaymentRequest(
            receiver=leg["receiver"]["owner"],
            amount=leg["amount"],
            idempotency_key=key_hash(self.party, key),
            execute_before=Timestamp.at(expires_at or self.now() + expires_in).text,
            meta=cited | leg["meta"]["values"],
            bundle=bundle,
            as_payload=as_payload,
        )
        if time.monotonic() - self._tidied_at > _TIDY_SECONDS:
            await self._tidy()
        info = None
        try:
            info = await self._post(request)
            approve = self._approval_of(info, request)
            payment = RemotePayment(self, info, approve)
            matching(payment, key, self._terms("transfer", leg))
            payment.idempotency_key, payment.is_repeat = key, info.is_repeat
            while payment.info.status in ("waiting", "needs_signature"):
                await _through_outages(payment.go_on)
        except ValidatorError as error:
            if error.is_refusal and not info:
                raise WalletError(str(error)) from None
            unknown = OutcomeUnknown(f"{error}. Retry with the idempotency key {key!r}.")
            unknown.idempotency_key = key
            raise unknown from None
        return payment

    async def allocate(self, *_: Any, **__: Any) -> NoReturn:
        raise WalletError(f"{Reason.UNSUPPORTED_INSTRUCTION}: an external party cannot allocate")

    async def find_payment(
        self,
        idempotency_key: str,
        receiver: Account | str,
        amount: int | None,
        *,
        request: str | None = None,
    ) -> Payment | None:
        if not (first := await self.first_payment(idempotency_key)) or not first.transfer:
            return None
        leg = self._leg(receiver, amount or 1, {REQUEST: request} if request else None)
        leg["amount"] = leg["amount"] if amount else first.transfer.amount
        matching(first, idempotency_key, self._terms("transfer", leg))
        if amount and first.info.status in ("waiting", "needs_signature"):
            # Its terms are the ones that are asked for again now, so we may sign for them.
            first = RemotePayment(self, first.info, partial(self._approve_terms, first.transfer))
            first.idempotency_key, first.is_repeat = idempotency_key, True
            while first.info.status in ("waiting", "needs_signature"):
                await _through_outages(first.go_on)
        return first

    async def first_payment(self, idempotency_key: str) -> RemotePayment | None:
        hash = key_hash(self.party, parse_idempotency_key(idempotency_key))
        try:
            payment = RemotePayment(self, await self.read(payment_id(self.party, hash)), None)
        except ValidatorError as error:
            if error.status == 404:
                return None
            raise
        payment.idempotency_key, payment.is_repeat = idempotency_key, True
        return payment

    async def read(self, id: str, wait_while: str | None = None) -> api.PaymentInfo:
        query = f"?wait_while={wait_while}" if wait_while else ""
        return await self._call(api.PaymentInfo, f"/v1/payments/{quote(id, '')}{query}")

    async def go_on(self, info: api.PaymentInfo, approve: Approve | None) -> api.PaymentInfo:
        if info.status == "needs_signature" and info.transaction and approve:
            try:
                hash = approve(unsigned := Unsigned.decode(info.transaction))
                self._require_exclusive(info.id, unsigned.inputs)
            except Unsafe as error:
                with suppress(ValidatorError):
                    await self._cancel(info.id)
                raise WalletError(f"the wallet has not signed: {error}") from None
            signed = api.Cosignature(hash=hash.hex(), signature=self._signer.sign(hash).hex())
            return await self._tell(f"/v1/payments/{quote(info.id, '')}/signature", signed)
        flights = (
            self._flights.run(id, partial(self._rearrange, id)) for id in info.rearrangements
        )
        await asyncio.gather(*flights)
        return await self.read(info.id, info.status)

    def _require_exclusive(self, id: str, inputs: frozenset[str]) -> None:
        """Or else a validator could have one payment signed several times, and execute them all."""
        earlier = self._signed_inputs.setdefault(id, [])
        if any(each and each.isdisjoint(inputs) for each in earlier):
            raise Unsafe(
                "signed_once", "it shares no input with one that was signed for this payment"
            )
        earlier.append(inputs)

    async def _exercise(self, verb: str, contract_id: str) -> None:
        verb = verb.lower()
        try:
            if verb == "withdraw" and len(contract_id) == 64:  # A payment's id, not a contract's.
                info = await self._cancel(contract_id)
                if info.status in ("returned", "rejected"):
                    return
                contract_id = info.contract_id or contract_id
            answer = api.OfferAnswer.model_validate({"verb": verb, "agent": self._agent})
            target = f"/v1/offers/{quote(contract_id, '')}"
            info = await _through_outages(partial(self._tell, target, answer))
        except ValidatorError as error:
            raise WalletError(str(error)) if error.is_refusal else error from None
        while info.status not in _ENDED:
            info = await self.go_on(
                info, lambda given: self._cosigning.of_answer(given, verb, contract_id)
            )
        if info.status != "settled":
            raise WalletError(f"could not {verb} it: {info.error}")

    async def _post(self, request: api.PaymentRequest) -> api.PaymentInfo:
        try:
            return await _through_outages(partial(self._tell, "/v1/payments", request))
        except ValidatorError as error:
            if error.status != 409:
                raise
        await self._tidy()  # A top-up may be waiting.
        return await self._tell("/v1/payments", request)

    def _approval_of(self, info: api.PaymentInfo, request: api.PaymentRequest) -> Approve:
        if info.is_repeat and info.transfer:
            # It has the first try's cart and expiry. `pay` compares its terms before it signs.
            return partial(self._approve_terms, info.transfer)
        meta = request.meta | {IDEMPOTENCY_KEY: request.idempotency_key}
        asked = Transfer(
            sender=self.party,
            receiver=request.receiver,
            amount=from_units(to_units(request.amount, LEDGER_DECIMALS), LEDGER_DECIMALS),
            instrument=self.registry.instrument,
            execute_before=Timestamp.parse(request.execute_before).instant,
            meta=meta,
        )
        return lambda given: self._cosigning.of_transfer(given, asked)

    def _approve_terms(self, first: Transfer, given: Unsigned) -> bytes:
        """A retry does not know the first try's meta, which can move no funds."""
        meta = dict(given.terms["meta"]["values"])
        return self._cosigning.of_transfer(given, replace(first, sender=self.party, meta=meta))

    async def _rearrange(self, id: str) -> None:
        info = await self.read(id)
        if info.status == "needs_signature":
            await self.go_on(info, self._cosigning.of_rearrangement)

    async def _tidy(self) -> None:
        await self._flights.run("tidy", self._answer_offers)

    async def _answer_offers(self) -> None:
        async def answer(verb: str, offer: api.OfferInfo) -> None:
            try:
                await self._exercise(verb, offer.contract_id)
            except WalletError:  # One that fails must not hold up a payment.
                self._failed_offers[offer.contract_id] = True

        offers = (await self._funds()).offers if self._signer.did == self._agent else []
        offers = [each for each in offers if each.contract_id not in self._failed_offers]
        own = [each for each in offers if each.transfer.sender == self.party]
        # A gated token returns an expired offer's funds by itself.
        expired = [each for each in own if each.is_expired and self._cosigning.has_signer]
        incoming = [each for each in offers if each not in own and each.awaits_receiver]
        work = [answer("withdraw", each) for each in expired[:_MAX_TIDIED]]
        await asyncio.gather(*work, *(answer("accept", each) for each in incoming[:_MAX_TIDIED]))
        self._tidied_at = time.monotonic()

    async def _funds(self) -> api.FundsInfo:
        return await _through_outages(
            partial(self._call, api.FundsInfo, f"/v1/funds?did={quote(self._agent)}")
        )

    async def _cancel(self, id: str) -> api.PaymentInfo:
        return await self._call(
            api.PaymentInfo, f"/v1/payments/{quote(id, '')}/cancellation", b"{}"
        )

    async def _tell(self, target: str, message: BaseModel) -> api.PaymentInfo:
        return await self._call(api.PaymentInfo, target, message.model_dump_json().encode())


async def _through_outages(request: Callable[[], Awaitable[T]]) -> T:
    """Every request is safe to repeat, so a validator that restarts is waited for."""
    deadline = time.monotonic() + _OUTAGE_SECONDS
    while True:
        try:
            return await request()
        except ValidatorError as error:
            if error.is_refusal or time.monotonic() > deadline:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
