"""States, refusals, payees and times, for someone who has never heard of a mandate."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

from validator.api import RegistryInfo
from validator.api.owners import PaymentRecord
from validator.mandates.grants import MERCHANT_URN
from validator.names import Names
from validator.owner.status import State
from validator.rules import Reason


class Label(NamedTuple):
    word: str
    tone: str
    sentence: str = ""


STATES: dict[State, Label] = {
    "active": Label("Active", "good"),
    "paused": Label("Paused", "warn", "It cannot pay until you resume it."),
    "suspended": Label(
        "Suspended", "bad", "The validator's operator has stopped it, and only they can undo that."
    ),
    "expired": Label("Ended", "warn", "Its budget has ended. Renew it to let it pay again."),
    "revoked": Label("Revoked", "bad", "It can never pay again. Remove it to get its funds back."),
    "unknown": Label(
        "Unknown", "warn", "The validator does not list it as yours. Ask the operator."
    ),
    "unfinished": Label("Unfinished", "warn", "Setting it up was interrupted. Finish that first."),
    "removing": Label("Being removed", "warn", "It can pay no more. Remove it again to finish."),
}
PAYMENT_STATES = {
    "settled": Label("Paid", "good"),
    "pending": Label("On its way", "warn"),
    "refused": Label("Refused", "bad"),
    "returned": Label("Returned", "", "The payee did not take it, so the money came back."),
    "unknown": Label("Not known", "", "The validator did not see how it ended."),
}

_REFUSALS: dict[str, str] = {
    reason: sentence
    for sentence, reasons in {
        "It was over the limit for one payment.": (
            Reason.PER_TRANSACTION_EXCEEDED,
            Reason.GRANT_CAP_EXCEEDED,
        ),
        "It would have passed the limit for 24 hours.": (Reason.DAILY_LIMIT_EXCEEDED,),
        "It would have passed the budget for this period.": (Reason.GRANT_PERIOD_EXCEEDED,),
        "You have not allowed this payee.": (Reason.GRANT_MERCHANT_NOT_ALLOWED,),
        "It needed your approval, and did not have it.": (Reason.APPROVAL_REQUIRED,),
        "The budget had ended.": (Reason.DELEGATION_NOT_IN_FORCE, Reason.GRANT_EXPIRED),
        "The agent was paused or stopped, or it used limits that you had replaced.": (
            Reason.REVOKED,
            Reason.GRANT_REVOKED,
        ),
        "The agent tried to pay outside its budget.": (Reason.MANDATE_REQUIRED,),
        "It repeated an earlier payment.": (
            Reason.IDEMPOTENCY_KEY_REPEATED,
            Reason.NONCE_REPLAYED,
            Reason.GRANT_NONCE_REPLAYED,
        ),
    }.items()
    for reason in reasons
}
_MARKED = re.compile(
    r"(?P<id>\(?(?:did:[\w.:%-]*[\w%]|[\w-]+::[\w-]+)\)?)"
    r"|(?P<figure>[\d-]{10} [\d:]{5} UTC|\d[\d.]* [A-Z]\w*)|\S+|\s+",
    re.ASCII,
)


def refusal(payment: PaymentRecord) -> str:
    if plain := _REFUSALS.get(payment.reason or ""):
        return plain
    sentence = payment.sentence or "the validator gave no reason"
    return f"{sentence[0].upper()}{sentence[1:]}."


@dataclass(frozen=True)
class Payees:
    """Names payees for the page.

    A name comes only from the owner or the operator, since anyone can choose a party's hint.
    """

    names: Names
    registry: RegistryInfo

    def name(self, party: str, did: str | None = None) -> str | None:
        merchant = party.removeprefix(MERCHANT_URN) if party.startswith(MERCHANT_URN) else None
        party = self.registry.merchants.get(merchant or "", party)
        operators = (name for name, each in self.registry.merchants.items() if each == party)
        if own := self.names.of(party) or self.names.of(did):
            return own
        return (
            f"{name} (the operator's name)" if (name := merchant or next(operators, "")) else None
        )


def whole_sentences(lines: Iterable[str]) -> list[str]:
    """Lines made for a terminal may end in the middle of a sentence."""
    sentences: list[str] = []
    for line in lines:
        is_continued = sentences and sentences[-1].endswith(",")
        sentences.append(f"{sentences.pop()} {line}" if is_continued else line)
    return sentences


def marked(sentence: str) -> list[tuple[str, str]]:
    """Split a sentence into styled parts. Amounts and times stand out, and ids are muted."""
    runs = groupby(_MARKED.finditer(sentence), lambda match: match.lastgroup or "")
    return [(style, "".join(match[0] for match in run)) for style, run in runs]


def when(time: datetime | str) -> str:
    time = datetime.fromisoformat(time) if isinstance(time, str) else time
    return f"{time.day} {time:%b %Y, %H:%M}"
