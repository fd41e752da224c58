"""Writing a judgement as a case, so that anyone can reproduce it with `canton-mandate check`.

The text is made in two parts. The draft has all that is known before the store's lock is taken, and
the ending has the totals that the payment met there.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict
from functools import lru_cache
from typing import Any

from resolvers import Document
from validator.certifier.judging import Judgement, StoredEvidence
from validator.mandates import Instrument, Timestamp
from validator.mandates.forms import MAX_U128
from validator.mandates.grants import SignedGrant
from validator.mandates.meta import OWN_KEYS, PREFIX
from validator.rules import Enrolment, Policy, Reason, Revocation, TooLarge, Transfer, Verdict
from validator.store.evidence import (
    MAX_BASE_BYTES,
    Piece,
    base_piece,
    bundle_piece,
    document_piece,
    grant_piece,
)
from validator.store.verdicts import Draft

_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_CERTIFIED = '"expect":{"decision":"certify","reason":null,"check":null}'
_AFTER_THE_BUNDLE = Reason.DID_METHOD_NOT_ALLOWED, Reason.REVOKED
"""The first rules that run once the bundle has been read."""
_OF_ONE_PAYMENT = frozenset(
    [
        *OWN_KEYS,
        *(PREFIX + name for name in ("cart_mandate_root", "mandate_signature", "mandate_uri")),
    ]
)
_COMMON_TEXT = (
    '":"'.join(sorted(_OF_ONE_PAYMENT))
    + '":"ipfs://bafkrei"}},"amount":".0000000000","executeBefore":"Z","instruction":"00","now":"Z",'
    '"stage":"new","revoked":[],"did_documents":{},"bundle_base64":"'
).encode()
"""Words that most cases have after their opening, to compress against."""


def draft_case(judgement: Judgement) -> Draft:
    question, evidence, verdict = judgement[:3]
    transfer, gathered = question.transfer, question.gathered
    # A chain can take megabytes, so it is left out unless a rule has looked at it.
    has_grants = bool(evidence.grants) and any(e[0].startswith("grant_") for e in verdict.entries)
    registry = _registry(question.policy, transfer.receiver if has_grants else None)
    usual_meta = tuple(each for each in transfer.meta.items() if each[0] not in _OF_ONE_PAYMENT)
    opening, base = _opening(registry, evidence.enrolments, _usual_terms(transfer), usual_meta)
    own_meta = {key: transfer.meta[key] for key in transfer.meta if key in _OF_ONE_PAYMENT}
    terms = {"amount": transfer.amount, "executeBefore": Timestamp.at(transfer.execute_before).text}
    members: dict[str, object] = {
        "instruction": question.instruction,
        "now": Timestamp.at(question.now).text,
        "stage": question.stage,
        "revoked": sorted(map(revocation_json, evidence.revocations), key=str),
    }
    if first := evidence.first_payment:
        earlier = first.terms._asdict() | {"instrument": _instrument(first.terms.instrument)}
        members["first_payment"] = {"instruction": first.instruction} | earlier
    if isinstance(gathered.bundle, TooLarge):
        members["bundle_too_large"] = True
    text = f"{',' if usual_meta and own_meta else ''}{_to_json(own_meta)[1:]}}},"
    text += f"{_to_json(terms)[1:]},{_to_json(members)[1:-1]},"
    parts: list[bytes | Piece] = [opening, text.encode(), *_documents(judgement)]
    if has_grants:
        parts += _grants(evidence, question.recorded_at)
    bundle = None
    # Until its sender is proven, a transfer could name anyone's bundle.
    if isinstance(gathered.bundle, bytes) and any(
        e[0] in _AFTER_THE_BUNDLE for e in verdict.entries
    ):
        bundle = gathered.stored_bundle or bundle_piece(gathered.bundle)
    parts += [b'"bundle_base64":"', bundle, b'",'] if bundle else [b'"bundle_base64":null,']
    if not judgement.needs_limits:
        parts.append(f'"history":[],{_expectation(verdict)}'.encode())
    return Draft(parts, base, bundle)


def case_ending(judgement: Judgement, *, is_limited: bool) -> str:
    """`is_limited` says whether the draft was made before the limits were applied."""
    if not is_limited:
        return "}"
    return f'"history":{_to_json([*_history(judgement)])},{_expectation(judgement.verdict)}}}'


def _expectation(verdict: Verdict) -> str:
    if not verdict.reason:
        return _CERTIFIED
    failed = {"decision": "reject", "reason": verdict.reason, "check": verdict.checks[-1].to_json()}
    return f'"expect":{_to_json(failed)}'


def _usual_terms(each: Transfer) -> tuple[object, ...]:
    flags = each.signed_by_sender, each.leaves_account, each.operation, each.unsupported
    return each.sender, each.receiver, each.instrument, *flags


@lru_cache(maxsize=1024)
def _opening(
    registry: str,
    enrolments: tuple[Enrolment, ...],
    terms: tuple[Any, ...],
    meta: tuple[tuple[str, str], ...],
) -> tuple[bytes, Piece]:
    """Write the start of a case, ending inside the meta.

    An agent's payments to one payee share this text.
    """
    sender, receiver, instrument, *flags = terms
    names = "signed_by_sender", "leaves_account", "operation", "unsupported"
    parties = {"sender": sender, "receiver": receiver, "instrumentId": _instrument(instrument)}
    members = {
        "enrolments": [enrolment_json(each) for each in enrolments],
        **dict(zip(names, flags, strict=True)),
        "transfer": parties | {"meta": {"values": dict(meta)}},
    }
    opening = f'{{"registry":{registry},{_to_json(members)[1:-4]}'.encode()
    return opening, base_piece((_COMMON_TEXT + opening)[:MAX_BASE_BYTES], of_verdicts=True)


def _documents(judgement: Judgement) -> Iterator[bytes | Piece]:
    separator = ""
    yield b'"did_documents":{'
    for did, answer in sorted(judgement.question.gathered.documents.items()):
        if isinstance(answer, Document) and not did.startswith("did:key:"):
            yield f"{separator}{_to_json(did)}:".encode()
            yield document_piece(_to_json(answer.to_json()).encode())
            separator = ","
    yield b"},"


def _grants(evidence: StoredEvidence, recorded_at: int | None) -> Iterator[bytes | Piece]:
    yield f'"recorded_at":{_to_json(_time(recorded_at))},"grants":['.encode()
    for number, entry in enumerate(evidence.grants):
        head = _to_json({"hash": entry.hash, "revoked_at": _time(entry.revoked_at)})[:-1]
        yield f'{"," if number else ""}{head},"signed":'.encode()
        yield _grant_piece(entry.hash, entry.signed)
        yield b"}"
    yield b"],"


@lru_cache(maxsize=128)
def _grant_piece(hash: str, signed: SignedGrant | None) -> Piece:
    return grant_piece(hash, _to_json(signed and signed.to_json()).encode())


def enrolment_json(enrolment: Enrolment) -> dict[str, object]:
    return {
        "did": enrolment.did,
        "party": enrolment.party,
        "controller": enrolment.controller,
        "instrument": enrolment.instrument and _instrument(enrolment.instrument),
        "requires": sorted(enrolment.requires),
    }


def revocation_json(revocation: Revocation) -> dict[str, object]:
    inherited = {"agent": revocation.agent} if revocation.agent else {}
    return {"subject": revocation.subject, "signer": revocation.signer, **inherited}


def _time(instant: int | None) -> str | None:
    return Timestamp.at(instant).text if instant else None


def _instrument(instrument: Instrument) -> dict[str, str]:
    return {"admin": instrument.admin, "id": instrument.id}


@lru_cache(maxsize=256)
def _registry(policy: Policy, merchant: str | None) -> str:
    """Write the registry's policy. With a `merchant`, include what the rules for grants need."""
    limit, id_hash = policy.issuer_key_limit, policy.instrument_id_hash
    members: dict[str, object] = {
        "profile": policy.profile,
        "chain": policy.chain,
        "decimals": policy.decimals,
        "instrument_id_hash": id_hash.hex() if id_hash else None,
        "did_methods": sorted(policy.did_methods),
        "trusted_namespaces": sorted(policy.trusted_namespaces),
        "trusted_issuers": sorted(policy.trusted_issuers),
        "issuer_key_limit": limit and asdict(limit) | {"amount": str(limit.amount)},
    }
    if merchant is not None:
        names = {name: party for name, party in policy.merchants.items() if party == merchant}
        members |= {"ticker": policy.ticker, "merchants": names}
    return _to_json(members)


def _history(judgement: Judgement) -> Iterator[dict[str, str]]:
    """Write what counted against each total as a single pending entry."""
    if judgement.taken_nonce:
        yield {"state": "released", "amount": "0", "nonce": judgement.taken_nonce.hex()}
    for total, spent in judgement.spent:
        while spent:
            # A total can exceed 2^128 - 1, but an entry cannot.
            amount = min(spent, MAX_U128)
            yield {"state": "pending", "amount": str(amount), total.kind: total.name}
            spent -= amount
