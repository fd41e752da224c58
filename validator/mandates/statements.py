"""What a DID signs besides mandates. These are ours, not the CIP's.

Each is SHA-256 over a tag of its own and a JSON value in RFC 8785 form, so that no signature can
be passed off as one of another kind.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any

import rfc8785


def _digest(kind: str, value: Any) -> bytes:
    return sha256(f"canton-mandate/{kind}/v1".encode() + rfc8785.dumps(value)).digest()


def party_digest(party: str) -> bytes:
    """The digest by which a DID states that a party is its own."""
    return _digest("party", party)


def controller_digest(agent: str, controller: str) -> bytes:
    """The digest by which an agent lets a controller enrol it."""
    return _digest("controller", {"agent": agent, "controller": controller})


def revocation_digest(signer: str, subjects: Iterable[str]) -> bytes:
    """The digest by which a DID revokes these subjects.

    It has no expiry, since repeating it does no harm.
    """
    return _digest("revocation", {"signer": signer, "subjects": list(subjects)})


def request_digest(
    *, did: str, created: int, nonce: str, method: str, host: str, target: str, body: bytes
) -> bytes:
    """The digest by which a DID authenticates an HTTP request."""
    request = {"method": method, "host": host, "target": target, "body": sha256(body).hexdigest()}
    return _digest("request", request | {"did": did, "created": str(created), "nonce": nonce})


def payment_digest(intent: dict[str, Any]) -> bytes:
    """The digest by which a DID agrees to pay for a resource on these terms."""
    return _digest("payment", intent)


def nonce_digest(key_hash: str) -> bytes:
    """The digest whose secret signature gives every retry the same payment intent."""
    return _digest("nonce", key_hash)


def grant_digest(grant: dict[str, Any]) -> bytes:
    """The digest by which a delegator lets the delegatee pay on the grant's terms."""
    return _digest("grant", grant)
