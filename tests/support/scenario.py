"""Builds a case that is certified, for tests to spoil."""

import json
from pathlib import Path

from resolvers import Document
from validator.audit.cases import check_case
from validator.mandates import Cart, Delegation, Instrument, Intent, Timestamp, party_hint
from validator.mandates.actions import pseudonym
from validator.mandates.grants import Grant
from validator.mandates.meta import GRANT, PREFIX
from validator.wallet import Key

DATA = Path(__file__).parent.parent / "data"
NAMESPACE = "1220" + "ab" * 32
BEFORE, NOW, AFTER = (f"2026-06-01T{hour}:00:00Z" for hour in (11, 12, 13))
USDX = Instrument(f"registry::{NAMESPACE}", "USDX")
NOW_SECONDS = Timestamp.parse(NOW).instant // 10**6
NONCE = "77" * 32

OWNER = Key(b"o" * 32, "did:web:owner.example")
AGENT = Key(b"a" * 32, "did:web:agent.example")
PLATFORM = Key(b"p" * 32, "did:web:platform.example")
STRANGER = Key(b"s" * 32)
SHOP = "did:web:shop.example"


def party(did, namespace=NAMESPACE):
    return f"{party_hint(did)}::{namespace}"


def document(key):
    return Document(did=key.did, signing_keys=(key.public_key,)).to_json()


class Link:
    """One grant of a chain. `edits` are made after it is hashed and signed."""

    def __init__(self, signer, length):
        self.signer, self.edits, self.is_registered = signer, {}, True
        self.revoked_by, self.revoked_at, self.spent, self.paid = None, None, 0, 0
        self.terms = {
            "delegator": signer.did,
            "delegatee": AGENT.did,
            "cap_per_tx": "2000",
            "cap_per_period": "5000",
            "period_seconds": 3600,
            "allowed_merchants": [party(SHOP), "urn:x402:merchant:shop"],
            "allowed_currencies": ["urn:x402:currency:USDX"],
            "delegation_nonce": str(length),
            "max_chain_length": length,
            "expires_at": NOW_SECONDS + 3600,
            "scope": [],
        }


class Scenario:
    """Roots and signatures are made last, so changing a body spoils nothing else.

    `meta` and `bundle` are then laid over the result, and `None` removes a member.
    """

    def __init__(self):
        self.delegation = {
            "version": 1,
            "principal_did": AGENT.did,
            "controller_did": OWNER.did,
            "max_per_transaction": "5000",
            "max_daily_spend": "10000",
            "allowed_operations": ["transfer"],
            "allowed_payment_protocols": ["ap2", "direct"],
            "allowed_chains": ["canton:test"],
        }
        self.intent = {
            "version": 1,
            "principal_did": AGENT.did,
            "description": "Tests",
            "item_set_root": "11" * 32,
            "max_amount": "20000",
            "instrument_id_hash": USDX.id_hash.hex(),
            "valid_from": BEFORE,
            "valid_until": AFTER,
        }
        self.cart = {
            "version": 1,
            "counterparty_did": SHOP,
            "cart_items_root": "33" * 32,
            "total_amount": "1999",
            "instrument_id_hash": USDX.id_hash.hex(),
            "nonce": NONCE,
            "expires_at": AFTER,
        }
        self.signers = {"delegation": OWNER, "intent": OWNER, "cart": AGENT}
        self.meta, self.bundle, self.signatures = {}, {}, {}
        self.intent_spent = 0
        self.grants, self.cites_grant = None, True
        self.enrolment = {"did": AGENT.did, "party": party(AGENT.did), "controller": OWNER.did}
        self.registry = {
            "chain": "canton:test",
            "decimals": 2,
            "did_methods": ["key", "web"],
            "trusted_namespaces": [NAMESPACE],
            "trusted_issuers": [PLATFORM.did],
        }
        self.transfer = {
            "sender": party(AGENT.did),
            "receiver": party(SHOP),
            "amount": "19.9900000000",
            "instrumentId": {"admin": USDX.admin, "id": USDX.id},
            "executeBefore": AFTER,
        }
        self.documents = {key.did: document(key) for key in (OWNER, AGENT, PLATFORM)}
        self.case = {"now": NOW, "enrolments": [self.enrolment], "revoked": [], "history": []}

    def roots(self):
        intent = Intent.from_json(self.intent).root
        cart = Cart.from_json({"intent_mandate_root": intent.hex()} | self.cart).root
        delegation = Delegation.from_json(self.delegation).root
        return {"delegation": delegation, "intent": intent, "cart": cart}

    def without_keys(self):
        self.transfer["meta"] = {"values": {}}
        return self

    def without_cart(self):
        self.meta.update(cart_mandate_root=None, mandate_issuer=None, mandate_signature=None)
        return self

    def with_grant(self):
        """The owner's standing grant and the agent's sub-grant, as `Link`s."""
        if not self.grants:
            self.grants = [Link(OWNER, 2), Link(AGENT, 1)]
            self.registry["ticker"] = "USDX"
        return self.grants

    def _grants_in(self, case):
        case["grants"], parent = [], {}
        for link in self.grants:
            terms = link.terms | {"delegate_pseudonym": pseudonym(link.terms["delegatee"])}
            grant = Grant.from_json(terms | parent)
            parent = {"parent_grant_hash": grant.hash}
            signature = link.signer.sign(grant.digest).hex()
            signed = {"grant": grant.to_json() | link.edits, "signature": signature}
            entry = {"hash": grant.hash, "signed": signed, "revoked_at": link.revoked_at}
            case["grants"] += [entry] * link.is_registered
            if link.revoked_by:
                case["revoked"] = [
                    *case["revoked"],
                    {"subject": grant.hash, "signer": link.revoked_by},
                ]
            for total, name, spent in (
                ("grant_hash", grant.hash, link.spent),
                ("grant_nullifier", grant.nullifier, link.paid),
            ):
                past = {"state": "pending", "amount": str(spent), total: name}
                case["history"] = case["history"] + [past] * bool(spent)
        if self.cites_grant:
            case["transfer"]["meta"]["values"] |= {GRANT: grant.hash}

    def to_json(self):
        roots = self.roots()
        signatures = {
            name: {"signer": key.did, "value": key.sign(roots[name]).hex()}
            for name, key in self.signers.items()
        }
        cart_signature = signatures.pop("cart")
        meta = {
            "principal_did": AGENT.did,
            "controller_did": OWNER.did,
            "delegation_root": roots["delegation"].hex(),
            "intent_mandate_root": roots["intent"].hex(),
            "cart_mandate_root": roots["cart"].hex(),
            "mandate_issuer": cart_signature["signer"],
            "mandate_signature": cart_signature["value"],
            "mandate_uri": "https://mandates.example/1.json",
            "spending_window_start": BEFORE,
            "spending_window_end": AFTER,
        } | self.meta
        bundle = {
            "version": 1,
            "delegation": self.delegation,
            "intent": self.intent,
            "cart": {"intent_mandate_root": roots["intent"].hex()} | self.cart,
            "signatures": signatures | self.signatures,
        } | self.bundle
        values = {PREFIX + name: value for name, value in meta.items() if value is not None}
        under_intent = {
            "intent_mandate_root": roots["intent"].hex(),
            "amount": str(self.intent_spent),
            "state": "pending",
        }
        case = {
            "registry": self.registry,
            "did_documents": self.documents,
            "transfer": {"meta": {"values": values}} | self.transfer,
            "bundle": {name: value for name, value in bundle.items() if value is not None},
        } | self.case
        if self.grants:
            self._grants_in(case)
        return json.dumps(case | {"history": [*case["history"], under_intent]}, indent=1)

    def verdict(self):
        return check_case(self.to_json())

    def reason(self):
        return self.verdict().reason
