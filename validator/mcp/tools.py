"""What the tools do. Their authority is fixed when they are made."""

import asyncio
import base64
from codecs import getincrementaldecoder
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import httpx
from cachetools import LRUCache

from resolvers import ResolverSettings
from resolvers.network import tls_context
from resolvers.settings import is_loopback, parse_service_url
from validator.api import RegistryInfo
from validator.ledger import LedgerError
from validator.mandates import Malformed
from validator.mandates.canonical import canonical
from validator.mandates.dids import parse_did, parse_party
from validator.mandates.grants import MERCHANT_URN
from validator.mandates.idempotency import parse_idempotency_key, summarize_request
from validator.mandates.meta import X402_PAYMENT
from validator.mcp import arguments
from validator.mcp.open_calls import Delivery, OpenCalls
from validator.rules import Reason
from validator.wallet import (
    Account,
    GrantChain,
    IdempotencyConflict,
    Mandate,
    OutcomeUnknown,
    Payment,
    PaymentState,
    ValidatorClient,
    ValidatorError,
    Wallet,
    WalletError,
    narrow_grant,
    to_units,
)
from validator.x402.buyer.scheme import AlreadyPaid, MandateClientScheme, PaymentDeclined
from validator.x402.buyer.transport import PayingTransport, receipt_of, refusal_of
from validator.x402.intents import read_model
from validator.x402.message_signatures.verifier import SignaturePolicy
from validator.x402.receipts import InvalidReceipt, verify_receipt
from validator.x402.refusals import EXPIRED

MAX_BODY_BYTES = 256 * 1024

MAX_GRANTS = 100
"""Each takes a place at the validator until it expires, and the agent needs places to pay."""

_RECEIPTS = 1000
_PAYMENT_LASTS = timedelta(minutes=10)
_VERDICT_SECONDS = 60
_FETCH_SECONDS = 300
_LAPSED = {"returned", "transfer_withdrawn", EXPIRED, Reason.INSTRUCTION_EXPIRED}
"""An interrupted payment that ended in one of these ways was not refused, so it is made anew."""
_REPEAT = "An earlier call made this payment, and this one paid nothing more."

Json = dict[str, Any]


class Result(NamedTuple):
    content: Json
    is_error: bool = False


class Tool(NamedTuple):
    arguments: type[arguments.Arguments]
    run: Callable[[Any], Awaitable[Json]]
    spends: bool = False


class _Refused(Exception):
    def __init__(self, reason: str, message: object) -> None:
        super().__init__(message)
        self.reason = reason


class _Unpaid(_Refused):
    """A payment was made, and has ended with the funds back."""

    def __init__(self, reason: str, cause: object) -> None:
        super().__init__(reason, f"nothing was paid: {cause}")


def origin_of(url: str) -> str:
    """Raises `Malformed` unless it is HTTPS, or HTTP on loopback."""
    try:
        parsed = httpx.URL(parse_service_url(url))
    except (ValueError, httpx.InvalidURL) as error:
        raise Malformed(str(error)) from None
    return f"{parsed.scheme}://{parsed.netloc.decode()}"


class Tools:
    """Pays from `wallet` under `mandate` and `grant`, and fetches from `origins` alone."""

    def __init__(
        self,
        validator: ValidatorClient,
        wallet: Wallet,
        mandate: Mandate,
        grant: GrantChain,
        origins: Sequence[str],
        ca_file: Path | None = None,
        state_folder: Path | None = None,
    ) -> None:
        """Without a `state_folder`, an unanswered call cannot be resumed after a restart."""
        if grant.leaf.delegatee != validator.signer.did:
            raise Malformed(f"the grant is for another agent, {grant.leaf.delegatee}")
        self.listed = {
            "request_delegation_grant": Tool(arguments.RequestGrant, self._request_grant),
            "make_payment": Tool(arguments.MakePayment, self._pay, spends=True),
            "fetch_paid_url": Tool(arguments.FetchPaidUrl, self._fetch, spends=True),
            "remaining_budget": Tool(arguments.RemainingBudget, self._remaining),
            "verify_receipt": Tool(arguments.VerifyReceipt, self._verify),
        }
        self._validator, self._wallet, self._authority = validator, wallet, grant
        self._mandate = replace(mandate, grant=grant)
        self._origins = sorted(map(origin_of, origins))
        self._grants: dict[str, GrantChain] = {}
        self._scratch = None if state_folder else TemporaryDirectory(prefix="canton-mandate-")
        folder = Path(self._scratch.name if self._scratch else state_folder or "")
        self._open_calls = OpenCalls(folder, validator.signer.did)
        self._receipts: LRUCache[str, str] = LRUCache(_RECEIPTS)
        names = {httpx.URL(each).raw_host.decode() for each in self._origins}
        hosts = [
            {"name": name, "allow_private": is_loopback(name), "ca_file": ca_file}
            for name in names
            if ":" not in name
        ]
        # With no client around it, which could fail over a paid response's `Location`.
        self._transport = PayingTransport(
            MandateClientScheme(validator, wallet, self._mandate),
            httpx.AsyncHTTPTransport(verify=tls_context(ca_file)),
            signatures=SignaturePolicy(required=True, resolvers=ResolverSettings(hosts=hosts)),
        )

    async def __aenter__(self) -> Self:
        registry, leaf = await self._require_enforcement(), self._authority.leaf
        if registry.instrument(str(self._wallet.registry.instrument)).ticker not in leaf.tickers:
            raise WalletError("the grant does not list this wallet's currency")
        await self._validator.register_grant(self._authority)
        if (status := (await self._validator.grant(leaf.hash)).status) != "active":
            raise WalletError(f"the grant is {status}")
        return self

    async def _require_enforcement(self) -> RegistryInfo:
        if (registry := await self._validator.registry()).mode != "enforce":
            raise WalletError("the registry is in shadow mode, where no grant would limit a model")
        return registry

    async def __aexit__(self, *_: object) -> None:
        await self._transport.aclose()
        if self._scratch:
            self._scratch.cleanup()

    async def call(self, name: str, given: Json, delivery: Delivery | None = None) -> Result:
        """A refusal is a result too, with what may still be done.

        A caller that passes a `delivery` confirms it once its client has the result.
        """
        tracked = delivery or Delivery()
        try:
            result = await self._answer(name, given, tracked)
        except BaseException:
            tracked.abandon()
            raise
        if not delivery:
            tracked.confirm()
        return result

    async def _answer(self, name: str, given: Json, delivery: Delivery) -> Result:
        try:
            if name not in self.listed:
                raise _Refused("unknown_tool", f"the tools are {', '.join(self.listed)}")
            canonical(given | {"json_body": None})  # That is the merchant's, and may have floats.
            asked = read_model((tool := self.listed[name]).arguments, given)
            if not tool.spends:
                return Result(await tool.run(asked))
            await self._require_enforcement()
            if given.get("idempotency_key"):
                return Result(await tool.run(asked))
            return Result(await self._spend_or_resume(name, asked, delivery))
        except _Refused as error:
            said = {"refused": error.reason, "message": str(error)}
        except OutcomeUnknown as error:
            advice = "Do not pay again in another way. Repeat this exact call to learn the outcome"
            said = {"refused": "outcome_unknown", "message": f"{advice}: {error}"}
        except IdempotencyConflict as error:
            said = {"refused": Reason.IDEMPOTENCY_KEY_CONFLICT.value, "message": str(error)}
        except Malformed as error:
            said = {"refused": "invalid_arguments", "message": str(error)}
        except WalletError as error:
            said = {"refused": "declined", "message": str(error)}
        except (ValidatorError, LedgerError, httpx.HTTPError, OSError) as error:
            is_no = isinstance(error, ValidatorError) and error.is_refusal
            cause = f"nothing was paid by this call: {str(error) or type(error).__name__}"
            said = {"refused": "declined" if is_no else "unavailable", "message": cause}
        cited = given.get("grant_hash")
        grant = self._grants.get(cited if isinstance(cited, str) else "", self._authority)
        with suppress(ValidatorError, LedgerError):
            return Result(said | {"you_may_still": await self._allowance(grant)}, is_error=True)
        return Result(said, is_error=True)

    async def _spend_or_resume(
        self, name: str, asked: arguments.Arguments, delivery: Delivery
    ) -> Json:
        """Run a call that has no idempotency key, under an earlier call's key or a new one."""
        delivery.attach(call := self._open_calls.open(name, asked.model_dump()))
        keyed = asked.model_copy(update={"idempotency_key": call.idempotency_key})
        try:
            result = await self.listed[name].run(keyed)
        except OutcomeUnknown:
            raise
        except Exception as error:
            has_ended = isinstance(error, _Unpaid)
            # Any other failure of a resumed call says nothing of what the earlier one has paid.
            call.is_decided = has_ended or not call.is_resumed
            if not (call.is_resumed and isinstance(error, _Unpaid) and error.reason in _LAPSED):
                raise
            call.close()
            return await self._spend_or_resume(name, asked, delivery)
        call.is_decided = not call.is_resumed or "payment_id" in result or result["status"] < 400
        return result

    def _grant(self, hash: str | None) -> GrantChain:
        if hash in (None, self._authority.leaf.hash):
            return self._authority
        if not (grant := self._grants.get(hash or "")):
            raise _Refused("unknown_grant", "this server does not know that grant: request one")
        return grant

    async def _allowance(self, grant: GrantChain) -> Json:
        """The least that the grant, the mandates and the funds each allow."""
        validator, leaf, mandate = self._validator, grant.leaf, self._mandate
        left, agent = await validator.grant(leaf.hash), await validator.agent()
        amounts = [left.remaining, await self._wallet.balance()]
        known = {each.root: each.remaining for each in agent.mandates}
        ceilings = [leaf.cap_per_tx]
        if delegation := mandate.delegation:
            ceilings.append(delegation.body.max_per_transaction)
            unused = delegation.body.max_daily_spend
            amounts.append(known.get(delegation.body.root.hex(), unused) or 0)
        if intent := mandate.intent:
            amounts.append(known.get(intent.body.root.hex(), intent.body.max_amount) or 0)
        roots = {each.body.root.hex() for each in (delegation, intent) if each}
        statuses = [
            agent.status,
            *(m.status for m in agent.mandates if m.root in roots),
            left.status,
        ]
        status = next((each for each in statuses if each != "active"), "active")
        remaining = min(amounts) if status == "active" else 0
        return {
            "agent_id": leaf.delegatee,
            "grant_hash": leaf.hash,
            "status": status,
            "pays_only_once": leaf.max_chain_length == 1,
            "currency": self._wallet.registry.instrument.id,
            "decimals": self._wallet.registry.decimals,
            "remaining": str(remaining),
            "most_for_one_payment": str(min(remaining, *ceilings)),
            "cap_per_period": str(leaf.cap_per_period),
            "period_seconds": leaf.period_seconds,
            "allowed_merchants": list(leaf.allowed_merchants),
            "expires_at": leaf.end.text,
            "hosts": self._origins,
        }

    async def _remaining(self, asked: arguments.RemainingBudget) -> Json:
        return await self._allowance(self._grant(asked.grant_hash))

    async def _request_grant(self, asked: arguments.RequestGrant) -> Json:
        now, merchants = self._wallet.now(), asked.allowed_merchants
        await self._forget_finished_grants()
        if len(self._grants) >= MAX_GRANTS:
            raise _Refused("beyond_authority", f"{MAX_GRANTS} grants are in force: use one of them")
        if merchants:
            party_of = self._validator.party_of
            merchants = [await party_of(m) if m.startswith("did:") else m for m in merchants]
        end = datetime.fromtimestamp(self._authority.leaf.expires_at, UTC)
        try:
            grant = narrow_grant(
                self._validator.signer,
                self._authority,
                cap_per_tx=asked.cap_per_tx,
                cap_per_period=asked.cap_per_period,
                period=timedelta(seconds=asked.period_seconds) if asked.period_seconds else None,
                merchants=merchants,
                currencies=asked.allowed_currencies,
                expires_at=min(end, now + timedelta(seconds=asked.lifetime_seconds)),
            )
        except Malformed as error:
            raise _Refused("beyond_authority", error) from None
        self._grants[grant.leaf.hash] = grant
        await self._validator.register_grant(grant)
        allowance = await self._allowance(grant)
        if allowance["status"] != "active":
            raise _Refused(allowance["status"], "the server's own authority has ended")
        return allowance

    async def _forget_finished_grants(self) -> None:
        now, is_full = self._wallet.now().timestamp(), len(self._grants) >= MAX_GRANTS
        for hash, grant in list(self._grants.items()):
            if grant.leaf.expires_at <= now or (is_full and await self._is_finished(grant)):
                self._grants.pop(hash, None)

    async def _is_finished(self, grant: GrantChain) -> bool:
        """Whether it is spent or revoked, or has nothing left for as long as it lasts."""
        try:
            left = await self._validator.grant(grant.leaf.hash)
        except ValidatorError as error:
            return error.status == 404
        lasts = grant.leaf.expires_at - self._wallet.now().timestamp()
        return left.status != "active" or (not left.remaining and lasts < grant.leaf.period_seconds)

    async def _pay(self, asked: arguments.MakePayment) -> Json:
        receiver, key = await self._account(asked.merchant), asked.idempotency_key or ""
        if not (payment := await self._wallet.find_payment(key, receiver, asked.amount)):
            mandate = replace(self._mandate, grant=self._grant(asked.grant_hash))
            until = self._wallet.now() + _PAYMENT_LASTS
            mandate = await self._validator.prepare(mandate, asked.merchant, asked.amount, until)
            payment = await self._wallet.pay(
                receiver, asked.amount, mandate, expires_in=_PAYMENT_LASTS, idempotency_key=key
            )
        with suppress(TimeoutError, LedgerError):
            await asyncio.wait_for(payment.verdict(), _VERDICT_SECONDS)
        _require_not_unpaid(payment)
        if payment.state not in (PaymentState.SETTLED, PaymentState.CERTIFIED):
            raise OutcomeUnknown(f"the transfer {payment.id} has no verdict yet")
        return {
            "state": payment.state,
            "amount": str(asked.amount),
            "transaction": payment.update_id,
            "payment_id": payment.id,
        } | ({"note": _REPEAT} if payment.is_repeat else {})

    async def _account(self, merchant: str) -> Account | str:
        if merchant.startswith("did:"):
            instrument = str(self._wallet.registry.instrument)
            return await self._validator.account_of(parse_did(merchant), instrument)
        if merchant.startswith(MERCHANT_URN):
            named = (await self._validator.registry()).merchants
            if not (merchant := named.get(merchant.removeprefix(MERCHANT_URN), "")):
                raise Malformed("the operator has given no merchant that name")
        return parse_party(merchant)

    async def _fetch(self, asked: arguments.FetchPaidUrl) -> Json:
        if origin_of(asked.url) not in self._origins:
            raise _Refused("host_not_allowed", "that host is not one that may be fetched")
        key = parse_idempotency_key(asked.idempotency_key)
        # A restart forgets the sub-grants, and a payment that has been made needs none.
        is_forgotten = asked.grant_hash not in {None, self._authority.leaf.hash, *self._grants}
        is_paid = is_forgotten and await self._wallet.first_payment(key)
        grant = self._authority if is_paid else self._grant(asked.grant_hash)
        terms = {"grant": grant, "max_price": asked.max_price, "idempotency_key": key}
        request = httpx.Request(
            asked.method,
            asked.url,
            json=asked.json_body,
            headers={"accept-encoding": "identity"},
            extensions=terms | {"action": asked.action, "timeout": httpx.Timeout(30).as_dict()},
        )
        try:
            async with asyncio.timeout(_FETCH_SECONDS):
                response = await self._transport.handle_async_request(request)
        except TimeoutError:
            raise OutcomeUnknown("the merchant has not answered in time") from None
        except AlreadyPaid as error:
            return self._earlier_purchase(error.payment)
        except (IdempotencyConflict, PaymentDeclined):
            # The merchant may have changed its terms since this very call was first made.
            first = await self._wallet.first_payment(key)
            summary = summarize_request(key, request.method, str(request.url), request.content)
            if first and first.transfer and first.transfer.terms.request == summary:
                return self._earlier_purchase(first)
            raise
        fetched = await _read(response)
        if refusal := refusal_of(response):
            raise _Unpaid(refusal.reason, refusal.message)
        if paid := response.extensions.get("purchase"):
            fetched |= {"paid": paid.payload.accepted.amount, "payment_hash": paid.hash}
            fetched["payment_id"] = paid.payment.id
            if paid.is_resumed:
                fetched["note"] = _REPEAT
            if receipt := receipt_of(response):
                self._receipts[paid.hash] = fetched["receipt"] = receipt
        return fetched

    def _earlier_purchase(self, payment: Payment) -> Json:
        _require_not_unpaid(payment)
        if payment.state is not PaymentState.SETTLED or not payment.transfer:
            raise OutcomeUnknown(f"an earlier call made the transfer {payment.id}, which is held")
        return {
            "state": payment.state,
            "paid": str(to_units(payment.transfer.amount, self._wallet.registry.decimals)),
            "payment_hash": payment.transfer.meta.get(X402_PAYMENT),
            "payment_id": payment.id,
            "note": f"{_REPEAT} The merchant does not send the response again.",
        }

    async def _verify(self, asked: arguments.VerifyReceipt) -> Json:
        if len(receipt := self._receipts.get(asked.receipt, asked.receipt)) == 64:
            raise _Refused("invalid_receipt", "no receipt with that hash was fetched here")
        try:
            return asdict(verify_receipt(receipt, await self._validator.receipt_keys()))
        except InvalidReceipt as error:
            raise _Refused("invalid_receipt", error) from None


def _require_not_unpaid(payment: Payment) -> None:
    if payment.state in (PaymentState.REJECTED, PaymentState.RETURNED):
        reason, _, sentence = (payment.reason or "returned: it was taken back").partition(": ")
        raise _Unpaid(reason, sentence)


async def _read(response: httpx.Response) -> Json:
    """As much as comes. It may be paid for, so a failure here is no refusal."""
    body, is_whole = bytearray(), False
    with suppress(httpx.HTTPError, TimeoutError):
        async with asyncio.timeout(_FETCH_SECONDS), aclosing(response):
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    break
            else:
                is_whole = True
    del body[MAX_BODY_BYTES:]
    read: Json = {"status": response.status_code, "is_whole": is_whole}
    read |= {name: response.headers.get(name) for name in ("content-type", "location")}
    try:
        # Incrementally, since the cut may fall within a character.
        return read | {"body": getincrementaldecoder("utf-8")().decode(body, final=is_whole)}
    except UnicodeDecodeError:
        return read | {"body_base64": base64.b64encode(body).decode()}
