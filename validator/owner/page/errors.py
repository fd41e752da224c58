"""Rewording errors for the owner's page. The library's own messages speak of commands and flags."""

import re
from dataclasses import dataclass

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from validator.home_folder import HomeError
from validator.ledger import LedgerError
from validator.mandates import Malformed
from validator.signing.prepared import Unsafe
from validator.wallet import ValidatorError, WalletError

EXPECTED = Malformed, WalletError, ValidatorError, LedgerError, Unsafe, OSError

UNREACHABLE = (
    "The validator, which checks your agents' payments, does not answer. If you started it, check"
    " that it is still running. Otherwise, tell its operator."
)

_FIELDS = {
    "NAME": "name",
    "AMOUNT": "amount",
    "--per-payment": "per_payment",
    "--daily": "daily",
    "--approve-over": "approve_over",
    "--for": "lasting",
    "--fund": "fund",
    "--payee": "payees",
    "--allow": "allow",
    "--allow-unsigned": "allow_unsigned",
    "--to": "to",
}
_ADVICE = {
    r"Give --for, such as --for 7d": "Choose how long it lasts",
    r"Give --payee for each of them": "List whom it may pay",
    r"Leave some --allow out": "Leave some out",
    r"Add one with `canton-mandate agent add`\.": "",
    r"`canton-mandate approvals` lists them\.": "",
    r"Change them with `canton-mandate agent set`": "Choose another name, or change its limits",
    r"Finish with `canton-mandate agent remove`": "Finish removing it first",
    r"Run `canton-mandate agent add` for it again": "Add it again under the same name",
    r"Finish it first: `[^`]*`": "Send that amount again to finish it",
    r"Say where that goes: `[^`]*`": "Remove it again, and say where that goes",
    r"Run (the same|the|this) command again": "Do the same again to finish",
    r"run (the same|the|this) command again": "do the same again",
}


@dataclass(frozen=True)
class Fault:
    text: str
    status: int = 422
    field: str | None = None
    """The field of a form that it is about."""


def explain(error: Exception) -> Fault:
    if isinstance(error, HTTPException) and error.status_code not in (404, 405):
        return Fault(error.detail, error.status_code)
    if isinstance(error, HTTPException | RequestValidationError):
        return Fault("There is no such page.", getattr(error, "status_code", 400))
    if isinstance(error, TimeoutError) or (isinstance(error, ValidatorError) and not error.status):
        return Fault(UNREACHABLE, 503)
    if isinstance(error, LedgerError):
        return Fault(f"The ledger, which holds the funds, reports a fault: {error}", 503)
    if isinstance(error, ValidatorError) and not error.is_refusal:
        return Fault(f"The validator cannot answer just now: {error}", 503)
    source, _, rest = (text := str(error)).partition(": ")
    if unknown := re.match(r"the operator has named no merchant (\S+),", text):
        advice = "Check its spelling, or give the ID that the payee gave you."
        return Fault(f"No payee is named {unknown[1]}. {advice}", field="payees")
    if source in _FIELDS:
        return Fault(in_page_words(rest), field=_FIELDS[source])
    named = (_FIELDS.get(flag) for flag in re.findall(r"--[a-z-]+", text))
    status = 404 if isinstance(error, HomeError) else 422
    return Fault(in_page_words(text), status, next(filter(None, named), None))


def in_page_words(text: str) -> str:
    for pattern, advice in _ADVICE.items():
        text = re.sub(pattern, advice, text)
    # A message may start with an agent's name, which keeps its case.
    if re.match(r"(the|an?|it|its|you|your|no|none|nothing|this|that|there|another|give) ", text):
        text = text[0].upper() + text[1:]
    return text.strip().removesuffix(".") + "."
