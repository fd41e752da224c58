"""Writing a judgement as a case, so that anyone can reproduce it with `canton-mandate check`."""

import base64
import json
from collections.abc import Iterator
from dataclasses import asdict

from resolvers import Document
from validator.certifier.judging import Judgement
from validator.mandates import Instrument, Timestamp
from validator.mandates.forms import MAX_U128
from validator.rules import Enrolment, Policy, RegisteredGrant, Revocation, TooLarge


def write_case(instruction: str, judgement: Judgement) -> str:
    question, verdict, evidence = judgement.question, judgement.verdict, judgement.evidence
    transfer, bundle = question.transfer, evidence.bundle
    case = {
        "instruction": instruction,
        "expect": {
            "decision": verdict.decision,
            "reason": verdict.reason,
            "check": verdict.checks[-1].to_json() if verdict.reason else None,
        },
        "now": Timestamp.at(question.now).text,
        "stage": question.stage,
        "registry": _registry(question.policy),
        "enrolments": [enrolment_json(each) for each in evidence.enrolments],
        "revoked": sorted(map(revocation_json, evidence.revocations), key=str),
        "did_documents": {
            did: answer.to_json()
            for did, answer in question.gathered.documents.items()
            if isinstance(answer, Document) and not did.startswith("did:key:")
        },
        "history": list(_history(judgement)),
        "transfer": {
            "sender": transfer.sender,
            "receiver": transfer.receiver,
            "amount": transfer.amount,
            "instrumentId": _instrument(transfer.instrument),
            "executeBefore": Timestamp.at(transfer.execute_before).text,
            "meta": {"values": transfer.meta},
        },
        "signed_by_sender": transfer.signed_by_sender,
        "leaves_account": transfer.leaves_account,
        "operation": transfer.operation,
        "unsupported": transfer.unsupported,
        "bundle_base64": base64.b64encode(bundle).decode() if isinstance(bundle, bytes) else None,
        "bundle_too_large": isinstance(bundle, TooLarge),
    }
    if first := evidence.first_payment:
        terms = first.terms._asdict() | {"instrument": _instrument(first.terms.instrument)}
        case["first_payment"] = {"instruction": first.instruction} | terms
    if evidence.grants:
        policy = question.policy
        names = {name: each for name, each in policy.merchants.items() if each == transfer.receiver}
        case |= {
            "registry": _registry(policy) | {"ticker": policy.ticker, "merchants": names},
            "grants": [_grant(each) for each in evidence.grants],
            "recorded_at": _time(evidence.recorded_at),
        }
    return json.dumps(case, separators=(",", ":"))


def stored_bundle(record: str) -> bytes | None:
    encoded = json.loads(record)["bundle_base64"]
    return base64.b64decode(encoded) if encoded else None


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


def _grant(entry: RegisteredGrant) -> dict[str, object]:
    signed = entry.signed and entry.signed.to_json()
    return {"hash": entry.hash, "signed": signed, "revoked_at": _time(entry.revoked_at)}


def _time(instant: int | None) -> str | None:
    return Timestamp.at(instant).text if instant else None


def _instrument(instrument: Instrument) -> dict[str, str]:
    return {"admin": instrument.admin, "id": instrument.id}


def _registry(policy: Policy) -> dict[str, object]:
    limit, id_hash = policy.issuer_key_limit, policy.instrument_id_hash
    return {
        "profile": policy.profile,
        "chain": policy.chain,
        "decimals": policy.decimals,
        "instrument_id_hash": id_hash.hex() if id_hash else None,
        "did_methods": sorted(policy.did_methods),
        "trusted_namespaces": sorted(policy.trusted_namespaces),
        "trusted_issuers": sorted(policy.trusted_issuers),
        "issuer_key_limit": limit and asdict(limit) | {"amount": str(limit.amount)},
    }


def _history(judgement: Judgement) -> Iterator[dict[str, str]]:
    """One pending entry stands for all that counted against a total."""
    if judgement.taken_nonce:
        yield {"state": "released", "amount": "0", "nonce": judgement.taken_nonce.hex()}
    for total, spent in judgement.spent.items():
        while spent:
            # A total can pass 2^128 - 1, and an entry cannot.
            amount = min(spent, MAX_U128)
            yield {"state": "pending", "amount": str(amount), total.kind: total.name}
            spent -= amount
