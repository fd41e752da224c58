"""From what an operator types into the search to a page of verdicts."""

from datetime import date

from validator.audit.explanations import Entry, entries
from validator.mandates.dids import parse_did, parse_party
from validator.mandates.forms import quote
from validator.mandates.times import DAY
from validator.operations import reports
from validator.runtime import Runtime
from validator.runtime.errors import Unknown
from validator.store import Transaction
from validator.store.history import Selection
from validator.web.console.labels import Labels


def start_of(day: date) -> int:
    return (day - date(1970, 1, 1)).days * DAY


def identifier_of(labels: Labels, text: str) -> str:
    """The party of a name, or else its DID. Other text stays as it is."""
    return named.party or named.identifier if (named := labels.find(text)) else text


async def party_of(runtime: Runtime, identifier: str) -> str:
    """A DID that is not enrolled stays as it is, and so matches no sender."""
    if not identifier.startswith("did:"):
        return identifier
    enrolment = await runtime.store.read(lambda tx: tx.enrolments.of_identity(identifier))
    return enrolment.party if enrolment else identifier


async def payee_party(runtime: Runtime, identifier: str) -> str:
    """A payee need not be enrolled."""
    if (found := await party_of(runtime, identifier)).startswith("did:"):
        return await reports.party_of(runtime, parse_did(found))
    if "::" not in found:
        raise Unknown(f"nobody is named {quote(found)}. Search for a DID or a party instead")
    return parse_party(found)


def read_page(
    tx: Transaction, selection: Selection, payee: str, before: str, count: int
) -> tuple[list[Entry], str | None]:
    """The verdicts, newest first, and the `before` of the next page if there may be one."""
    instant, _, hash = before.partition("-")
    if payee:
        hashes, rest = tx.history.paid_to(payee, selection, int(instant) if before else None, count)
        return entries(tx, hashes), None if rest is None else str(rest)
    after = (int(instant), hash) if before else None
    marks = tx.history.page(selection, after, count, newest_first=True)
    older = "{}-{}".format(*marks[-1]) if len(marks) == count else None
    return entries(tx, [hash for _, hash in marks]), older
