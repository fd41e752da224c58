"""What the tools do. No call can widen their authority."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import httpx

from validator.api import RegistryInfo
from validator.ledger import LedgerError
from validator.ledger.http import origin_of
from validator.mandates import Malformed
from validator.mandates.canonical import canonical
from validator.mandates.dids import parse_did, parse_party
from validator.mandates.grants import MERCHANT_URN
from validator.mcp import arguments
from validator.mcp.authority import Authority
from validator.mcp.fetching import Fetcher
from validator.mcp.grants import Grants
from validator.mcp.journal import Journal
from validator.mcp.open_calls import Delivery, OpenCalls
from validator.mcp.refusals import (
    LAPSED,
    REPEAT,
    Json,
    Refused,
    Undecided,
    Unpaid,
    require_not_unpaid,
)
from validator.rules import Reason
from validator.wallet import (
    Account,
    ApprovalDeclined,
    ApprovalPending,
    GrantChain,
    IdempotencyConflict,
    Mandate,
    OutcomeUnknown,
    PaymentState,
    ValidatorClient,
    ValidatorError,
    Wallet,
    WalletError,
)
from validator.x402.intents import read_model
from validator.x402.receipts import InvalidReceipt, verify_receipt

_PAYMENT_LASTS = timedelta(minutes=10)
_VERDICT_SECONDS = 60
_STATES = {"completed": "settled", "failed": "returned", "unreadable": "unknown", None: "pending"}


class Result(NamedTuple):
    content: Json
    is_error: bool = False


class Tool(NamedTuple):
    arguments: type[arguments.Arguments]
    run: Callable[[Any], Awaitable[Json]]
    spends: bool = False


class Tools:
    """The tools that a language model gets.

    They pay from `wallet` under `mandate` and `grant`, and fetch only from `origins`.
    """

    def __init__(
        self,
        validator: ValidatorClient,
        wallet: Wallet,
        mandate: Mandate,
        grant: GrantChain,
        origins: Sequence[str],
        ca_file: Path | None = None,
        state_folder: Path | None = None,
        unsigned_origins: Sequence[str] = (),
        *,
        reload: Callable[[], Authority] | None = None,
    ) -> None:
        """Without a `state_folder`, an unanswered call cannot be resumed after a restart.

        `unsigned_origins` may be fetched too, and need not sign their challenges. `reload` is asked
        before each call, so that the owner can change the limits while the server runs.
        """
        self._validator, self._wallet, self._ca_file = validator, wallet, ca_file
        self._reload = reload
        self._scratch = None if state_folder else TemporaryDirectory(prefix="canton-mandate-")
        folder = Path(self._scratch.name if self._scratch else state_folder or "")
        self._open_calls = OpenCalls(folder, validator.signer.did)
        self._journal = Journal(folder, validator.signer.did)
        self._fetchers: list[Fetcher] = []
        self._adopt(Authority(mandate, grant, origins, unsigned_origins))

    def _adopt(self, authority: Authority) -> None:
        validator, wallet, grant = self._validator, self._wallet, authority.grant
        if grant.leaf.delegatee != validator.signer.did:
            raise Malformed(f"the grant is for another agent, {grant.leaf.delegatee}")
        unsigned = [origin_of(each) for each in authority.unsigned_origins]
        allowed = sorted({*map(origin_of, authority.origins), *unsigned})
        self._authority = authority
        self._mandate = mandate = replace(authority.mandate, grant=grant)
        self._grants = Grants(validator, wallet, mandate, grant, allowed, authority.payees)
        fetcher = Fetcher(
            validator,
            wallet,
            mandate,
            self._grants,
            self._journal,
            allowed,
            unsigned,
            self._ca_file,
        )
        self._fetchers.append(fetcher)  # The earlier ones may still have calls under way.
        self.listed = {
            "request_delegation_grant": Tool(arguments.RequestGrant, self._grants.request),
            "make_payment": Tool(arguments.MakePayment, self._pay, spends=True),
            "fetch_paid_url": Tool(arguments.FetchPaidUrl, fetcher.fetch, spends=True),
            "remaining_budget": Tool(arguments.RemainingBudget, self._grants.remaining),
            "recent_payments": Tool(arguments.RecentPayments, self._list_payments),
            "verify_receipt": Tool(arguments.VerifyReceipt, self._verify),
        }

    async def __aenter__(self) -> Self:
        registry, leaf = await self._require_enforcement(), self._authority.grant.leaf
        if registry.instrument(str(self._wallet.registry.instrument)).ticker not in leaf.tickers:
            raise WalletError("the grant does not list this wallet's currency")
        await self._validator.register_grant(self._authority.grant)
        status = (await self._validator.grant(leaf.hash)).status
        if status != "active" and not self._reload:  # Otherwise its owner can still renew it.
            raise WalletError(f"the grant is {status}")
        return self

    async def _require_enforcement(self) -> RegistryInfo:
        if (registry := await self._validator.registry()).mode != "enforce":
            raise WalletError("the registry is in shadow mode, where no grant would limit a model")
        return registry

    async def __aexit__(self, *_: object) -> None:
        for fetcher in self._fetchers:
            await fetcher.close()
        if self._scratch:
            self._scratch.cleanup()

    async def call(self, name: str, given: Json, delivery: Delivery | None = None) -> Result:
        """Run one tool. A refusal is returned as a result that says what the model can still do.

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
            self._pick_up_changes()
            if name not in self.listed:
                raise Refused("unknown_tool", f"the tools are {', '.join(self.listed)}")
            canonical(given | {"json_body": None})  # That is the merchant's, and may have floats.
            asked = read_model((tool := self.listed[name]).arguments, given)
            if not tool.spends:
                return Result(await tool.run(asked))
            await self._require_enforcement()
            if given.get("idempotency_key"):
                return Result(await tool.run(asked))
            return Result(await self._spend_or_resume(name, asked, delivery))
        except Refused as error:
            said = {"refused": error.reason, "message": str(error)}
            said |= {"merchant_said": error.merchant_said} if error.merchant_said else {}
        except OutcomeUnknown as error:
            advice = "Do not pay again in another way. Repeat this exact call to learn the outcome"
            said = {"refused": "outcome_unknown", "message": f"{advice}: {error}"}
            if isinstance(error, Undecided) and error.merchant_said:
                said["merchant_said"] = error.merchant_said
        except ApprovalPending as error:
            advice = "Tell your user. Once they have approved it, repeat this call"
            said = {"refused": "approval_pending", "message": f"{error} {advice}."}
        except ApprovalDeclined as error:
            said = {"refused": "approval_declined", "message": str(error)}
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
        is_known = isinstance(cited, str) and self._grants.knows(cited)
        grant = self._grants.named(cited if is_known else None)
        with suppress(ValidatorError, LedgerError):
            left = await self._grants.allowance(grant)
            return Result(said | {"you_may_still": left}, is_error=True)
        return Result(said, is_error=True)

    def _pick_up_changes(self) -> None:
        try:
            if self._reload and (latest := self._reload()) != self._authority:
                self._adopt(latest)
        except (Malformed, WalletError, OSError) as error:
            cause = f"nothing was paid: the agent is removed, or its files are unreadable: {error}"
            raise Refused("unavailable", cause) from None

    async def _spend_or_resume(
        self, name: str, asked: arguments.Arguments, delivery: Delivery
    ) -> Json:
        """Run a call that has no idempotency key, under an earlier call's key or a new one."""
        delivery.attach(call := self._open_calls.open(name, asked.model_dump(exclude={"reason"})))
        keyed = asked.model_copy(update={"idempotency_key": call.idempotency_key})
        try:
            result = await self.listed[name].run(keyed)
        except OutcomeUnknown:
            raise
        except Exception as error:
            has_ended = isinstance(error, Unpaid)
            # Any other failure of a resumed call says nothing of what the earlier one has paid.
            call.is_decided = has_ended or not call.is_resumed
            if not (call.is_resumed and isinstance(error, Unpaid) and error.reason in LAPSED):
                raise
            call.close()
            return await self._spend_or_resume(name, asked, delivery)
        call.is_decided = not call.is_resumed or "payment_id" in result or result["status"] < 400
        return result

    async def _pay(self, asked: arguments.MakePayment) -> Json:
        named = self._authority.payees.get(asked.merchant)
        payee = named.identifier if named else asked.merchant
        receiver, key = await self._account(payee), asked.idempotency_key or ""
        if not (payment := await self._wallet.find_payment(key, receiver, asked.amount)):
            mandate = replace(self._mandate, grant=self._grants.named(asked.grant_hash))
            until = self._wallet.now() + _PAYMENT_LASTS
            payee = receiver if isinstance(receiver, str) else payee
            mandate = await self._validator.prepare(
                mandate, payee, asked.amount, until, reason=asked.reason
            )
            payment = await self._wallet.pay(
                receiver, asked.amount, mandate, expires_in=_PAYMENT_LASTS, idempotency_key=key
            )
        self._journal.note(payment.id, to=asked.merchant, amount=str(asked.amount))
        with suppress(TimeoutError, LedgerError):
            await asyncio.wait_for(payment.verdict(), _VERDICT_SECONDS)
        require_not_unpaid(payment)
        if payment.state not in (PaymentState.SETTLED, PaymentState.CERTIFIED):
            raise OutcomeUnknown(f"the transfer {payment.id} has no verdict yet")
        return {
            "state": payment.state,
            "amount": str(asked.amount),
            "transaction": payment.update_id,
            "payment_id": payment.id,
        } | ({"note": REPEAT} if payment.is_repeat else {})

    async def _account(self, merchant: str) -> Account | str:
        if merchant.startswith("did:"):
            instrument = str(self._wallet.registry.instrument)
            return await self._validator.account_of(parse_did(merchant), instrument)
        if merchant.startswith(MERCHANT_URN):
            named = (await self._validator.registry()).merchants
            if not (merchant := named.get(merchant.removeprefix(MERCHANT_URN), "")):
                raise Malformed("the operator has given no merchant that name")
        return parse_party(merchant)

    async def _list_payments(self, asked: arguments.RecentPayments) -> Json:
        """How each has ended is the validator's word, since that may have changed since."""
        listed = self._journal.recent(asked.count)
        for entry in listed:
            if entry.pop("receipt", None):
                entry["receipt"] = entry["payment_hash"]
            entry["state"] = "unknown"
            with suppress(ValidatorError):
                verdict = await self._validator.verdict(entry["payment_id"])
                entry["state"] = _STATES[verdict.outcome]
                if verdict.reason and verdict.outcome != "completed":
                    entry |= {"state": "rejected", "reason": verdict.reason}
        return {"payments": listed}

    async def _verify(self, asked: arguments.VerifyReceipt) -> Json:
        if len(receipt := self._journal.receipt(asked.receipt) or asked.receipt) == 64:
            raise Refused("invalid_receipt", "no receipt with that hash was fetched here")
        try:
            return asdict(verify_receipt(receipt, await self._validator.receipt_keys()))
        except InvalidReceipt as error:
            raise Refused("invalid_receipt", error) from None
