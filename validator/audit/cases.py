"""Cases: a payment with everything needed to judge it offline. Each stored verdict is one."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    Base64Bytes,
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    ValidationError,
)

from resolvers import Document, Unresolvable, did_key
from resolvers.settings import Section
from validator.certifier.gather import Gathered
from validator.certifier.judging import Judgement, Question, ask
from validator.fields import (
    Bytes32,
    Did,
    EnrolmentRecord,
    InstrumentId,
    RegistrySettings,
    Subject,
    Text,
    Ticker,
    Units,
)
from validator.files import first_fault, read_text
from validator.mandates import Malformed
from validator.mandates.dids import canonical_did
from validator.mandates.documents import member_text, parse_json, parse_object, refuse_repeats
from validator.mandates.grants import SignedGrant, parse_grant_hash
from validator.mandates.times import parse_instant
from validator.rules import (
    NotFound,
    RegisteredGrant,
    Reservation,
    Revocation,
    Stage,
    TooLarge,
    Transfer,
    Verdict,
    Wanted,
)
from validator.rules.inputs import FirstPayment, Terms
from validator.rules.limits import (
    grant_total,
    intent_total,
    issuer_key_total,
    nullifier_total,
    principal_total,
)
from validator.store import Store, Transaction
from validator.store.database import SQLITE
from validator.store.sqlite import MEMORY

MAX_CASE_BYTES = 8 * 1024 * 1024
MAX_CASE_DEPTH = 128

_Hash = Annotated[str, BeforeValidator(parse_grant_hash)]
_Instant = Annotated[int, BeforeValidator(parse_instant)]


class _Registry(RegistrySettings):
    decimals: int = Field(10, ge=0, le=38, strict=True)
    instrument_id_hash: Bytes32 | None = None
    ticker: Ticker | None = None


class _Grant(Section):
    hash: _Hash
    signed: Annotated[SignedGrant, PlainValidator(SignedGrant.from_json)] | None
    revoked_at: _Instant | None = None


class _Revocation(Section):
    subject: Subject
    signer: Did | None = None
    agent: Did | None = None


class _Certification(Section):
    amount: Units
    state: Literal["pending", "settled", "released"]
    at: _Instant | None = None
    principal_did: Did | None = None
    intent_mandate_root: Bytes32 | None = None
    issuer_key: Bytes32 | None = None
    nonce: Bytes32 | None = None
    grant_hash: _Hash | None = None
    grant_nullifier: _Hash | None = None


class _Meta(Section):
    values: dict[str, str] = {}


class _FirstPayment(Section):
    instruction: Text
    operation: Literal["transfer", "allocation"] = "transfer"
    receiver: Text
    amount: Text
    instrument: InstrumentId
    request: Text | None = None

    @property
    def evidence(self) -> FirstPayment:
        instrument = self.instrument.instrument
        terms = Terms.of(self.operation, self.receiver, self.amount, instrument, self.request)
        return FirstPayment(self.instruction, terms)


class _Transfer(Section):
    # Not party ids: the ledger checks the form of a party only where it must inform that party.
    sender: Text
    receiver: Text
    amount: str
    instrumentId: InstrumentId
    executeBefore: _Instant
    requestedAt: str | None = None
    inputHoldingCids: list[str] = []
    meta: _Meta = _Meta()


def _long_form(revoked: object) -> object:
    return {"subject": revoked} if isinstance(revoked, str) else revoked


class _Case(Section):
    now: _Instant
    registry: _Registry
    transfer: _Transfer
    enrolments: list[EnrolmentRecord] = []
    revoked: list[Annotated[_Revocation, BeforeValidator(_long_form)]] = []
    did_documents: dict[str, Any] = {}
    history: list[_Certification] = []
    bundle: Any = None
    grants: list[_Grant] = []
    recorded_at: _Instant | None = None
    first_payment: _FirstPayment | None = None
    expect: Any = None

    instruction: Text | None = None
    stage: Stage = Stage.NEW
    signed_by_sender: StrictBool = True
    leaves_account: StrictBool = False
    operation: Literal["transfer", "allocation"] = "transfer"
    unsupported: Text | None = None
    bundle_base64: Base64Bytes | None = None
    bundle_too_large: StrictBool = False


def check_file(path: Path) -> Verdict:
    return check_case(read_text(path, limit=MAX_CASE_BYTES))


def check_case(text: str) -> Verdict:
    """Judge a case in a store of its own. Raises `Malformed` if it is not a case."""
    return judge_case(text).verdict


def judge_case(text: str) -> Judgement:
    case = _parse(text)
    terms, registry = case.transfer, case.registry
    transfer = Transfer(
        sender=terms.sender,
        receiver=terms.receiver,
        amount=terms.amount,
        instrument=terms.instrumentId.instrument,
        execute_before=terms.executeBefore,
        meta=terms.meta.values,
        signed_by_sender=case.signed_by_sender,
        leaves_account=case.leaves_account,
        operation=case.operation,
        unsupported=case.unsupported,
    )
    documents: dict[str, Document | NotFound] = {}
    question = Question(
        transfer=transfer,
        gathered=Gathered(documents, _bundle(case, text)),
        policy=registry.policy(
            registry.decimals, registry.instrument_id_hash, None, registry.ticker
        ),
        now=case.now,
        stage=case.stage,
        recorded_at=case.recorded_at,
        first_payment=case.first_payment.evidence if case.first_payment else None,
    )
    with _empty_store() as tx:
        _fill(tx, case)
        while isinstance(answer := ask(tx, question), Wanted):
            documents.update({did: _resolve(case, did) for did in answer.dids})
    return answer


class _Undo(Exception):
    pass


@contextmanager
def _empty_store() -> Iterator[Transaction]:
    """A scratch store that is rolled back and reused, since making its tables is slow."""
    with suppress(_Undo), _scratch().transaction() as tx:
        yield tx
        raise _Undo


@cache
def _scratch() -> Store:
    return Store(SQLITE + MEMORY)


def _parse(text: str) -> _Case:
    members = parse_object(parse_json(text, max_depth=MAX_CASE_DEPTH))
    # What is wrong within the bundle is the verdict's business.
    refuse_repeats([value for name, value in members.items() if name != "bundle"])
    try:
        return _Case.model_validate(members)
    except ValidationError as error:
        raise Malformed(": ".join(first_fault(error, _Case))) from None


def _bundle(case: _Case, text: str) -> bytes | NotFound | TooLarge:
    if case.bundle_too_large:
        return TooLarge()
    if case.bundle_base64 is not None:
        return case.bundle_base64
    if case.bundle is None:
        return NotFound("the bundle was not found")
    return (member_text(text, "bundle") or "").encode()


def _resolve(case: _Case, did: str) -> Document | NotFound:
    try:
        if did.startswith("did:key:"):
            return did_key.resolve(did)
        if case.did_documents.get(did) is None:
            return NotFound("the DID is unknown")
        return Document.parse(did, case.did_documents[did])
    except Unresolvable as error:
        return NotFound(str(error))


def _fill(tx: Transaction, case: _Case) -> None:
    for each in case.enrolments:
        if tx.enrolments.of_dids([each.did]) or tx.enrolments.of_party(each.party):
            raise Malformed(f"enrolments: {each.did} or its party is enrolled twice")
        tx.enrolments.put(each.enrolment)
    for revoked in case.revoked:
        signer = revoked.signer and canonical_did(revoked.signer)
        tx.revocations.add(Revocation(revoked.subject, signer, revoked.agent))
    for grant in case.grants:
        tx.grants.put(RegisteredGrant(grant.hash, grant.signed, grant.revoked_at), "")
    for number, past in enumerate(sorted(case.history, key=lambda each: each.at or 0)):
        totals = (
            past.principal_did and principal_total(past.principal_did),
            past.intent_mandate_root and intent_total(past.intent_mandate_root),
            past.issuer_key and issuer_key_total(past.issuer_key),
            past.grant_hash and grant_total(past.grant_hash),
            past.grant_nullifier and nullifier_total(past.grant_nullifier),
        )
        charged = tuple(total.id for total in totals if total)
        tx.totals.reserve(str(number), Reservation(past.amount, charged))
        if past.nonce:
            tx.totals.burn(past.nonce)
        if past.state == "released":
            tx.totals.release(str(number))
        elif past.state == "settled":
            if past.at is None:
                raise Malformed("history: a settled certification needs its `at`")
            tx.totals.settle(str(number), past.at)
