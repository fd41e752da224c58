"""Exporting and importing what the ledger cannot give back: enrolments and revocations."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Literal

from pydantic import Field, StrictBool, ValidationError

from resolvers.settings import Section
from validator.certifier.records import enrolment_json, revocation_json
from validator.fields import Did, EnrolmentRecord, Party, Subject
from validator.files import first_fault, naming, read_text
from validator.mandates import Instrument, Malformed, party_hint
from validator.mandates.dids import canonical_did, hint_of
from validator.mandates.documents import parse_json, refuse_repeats
from validator.operations.enrol import store_enrolment
from validator.rules import Revocation
from validator.runtime.actors import local_user
from validator.runtime.errors import AFTER_A_RESTORE, Refusal
from validator.signing.topology import Signing
from validator.store import Transaction
from validator.store.external_parties import ExternalParty
from validator.store.position import Hold

MAX_EXPORT_BYTES = 256 * 1024 * 1024
IF_LOST = "If the store was lost, run `canton-mandate import` on your latest export."


class _Revocation(Section):
    subject: Subject
    signer: Did | None
    permanent: StrictBool
    agent: Did | None = None


class _ExternalParty(Section):
    party: Party
    signing: Signing
    first_offset: int = Field(ge=0, lt=2**63)


class Export(Section):
    version: Literal[1]
    enrolments: tuple[EnrolmentRecord, ...]
    revocations: tuple[_Revocation, ...]
    external_parties: tuple[_ExternalParty, ...] = ()


def export_records(tx: Transaction) -> str:
    revocations = [
        revocation_json(each) | {"permanent": permanent} for each, permanent in tx.revocations.all()
    ]
    enrolments = [enrolment_json(each) for each in tx.enrolments.all()]
    records = {"version": 1, "enrolments": enrolments, "revocations": revocations}
    if parties := tx.external_parties.all():
        names = _ExternalParty.model_fields
        records["external_parties"] = [{n: getattr(each, n) for n in names} for each in parties]
    return json.dumps(records, indent=1)


def require_used(tx: Transaction) -> None:
    """Refuse an empty store, since a mistyped path or a lost file opens as a new one."""
    if not tx.position.participant and not tx.enrolments.any():
        raise Refusal(f"this store is new and empty: is store.url right? {IF_LOST}")


def require_current(tx: Transaction) -> None:
    """Refuse a restored store, so that a scheduled export does not replace the last good one."""
    require_used(tx)
    if tx.position.hold is Hold.UNCONFIRMED:
        raise Refusal(f"this store is on hold, and its records may be old. {AFTER_A_RESTORE}")


def read_export(path: Path) -> Export:
    with naming(path):
        refuse_repeats(value := parse_json(read_text(path, limit=MAX_EXPORT_BYTES), max_depth=4))
        try:
            return Export.model_validate(value)
        except ValidationError as error:
            raise Malformed(": ".join(filter(None, first_fault(error, Export)))) from None


def require_instruments(export: Export, known: Collection[Instrument]) -> None:
    """An agent that is tied to an instrument that we do not have could never pay."""
    for record in export.enrolments:
        if (instrument := record.enrolment.instrument) and instrument not in known:
            raise Refusal(
                f"{record.did} is enrolled for the instrument {str(instrument)!r}, which is not"
                f" among {', '.join(map(str, known))}. Correct the file, or add the instrument to"
                " the settings."
            )


def import_records(tx: Transaction, export: Export, *, update: bool) -> bool:
    """Adds all or nothing, and removes nothing. Returns whether the store is on hold."""
    if export.enrolments and not tx.enrolments.any():
        tx.position.hold = Hold.UNCONFIRMED  # The lost store's commands may still land.
    by = local_user()
    for each in export.revocations:
        revocation = Revocation(
            each.subject, each.signer and canonical_did(each.signer), each.agent
        )
        if tx.revocations.add(revocation, permanent=each.permanent):
            kind = "revocation" if each.permanent else "suspension"
            tx.changes.add(
                by, f"imported a {kind} of", each.subject, f"by {each.signer or 'the operator'}"
            )
    for record in export.enrolments:
        if hint_of(record.party) != party_hint(record.did):
            raise Refusal(f"{record.party} is not a party of {record.did}")
        store_enrolment(tx, record.enrolment, update=update, by=by)
    for party in export.external_parties:
        if not (agent := tx.enrolments.of_party(party.party)) or not agent.instrument:
            raise Refusal(f"{party.party} has no enrolment with an instrument")
        if not tx.external_parties.get(party.party):
            tx.position.hold = Hold.UNCONFIRMED  # What was signed for it may still land.
            terms = party.signing.value, agent.instrument, party.first_offset
            tx.external_parties.add(ExternalParty(party.party, *terms))
    return tx.position.hold is Hold.UNCONFIRMED
