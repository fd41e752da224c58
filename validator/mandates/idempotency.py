"""Idempotency keys, and the hashes that stand for a key and for an HTTP request on the ledger."""

from hashlib import sha256

import rfc8785

from validator.mandates.forms import Malformed, parse_text, quote

MAX_KEY_LENGTH = 255


def parse_idempotency_key(value: object) -> str:
    text = parse_text(value)
    if not 0 < len(text) <= MAX_KEY_LENGTH or not text.isprintable():
        raise Malformed(
            f"{quote(text)} is not an idempotency key, which has 1 to {MAX_KEY_LENGTH} printable"
            " characters"
        )
    return text


def key_hash(sender: str, key: str) -> str:
    """The sender's party is hashed too, so equal keys of two senders cannot be linked."""
    return sha256(b"canton-mandate/idempotency-key/v1" + rfc8785.dumps([sender, key])).hexdigest()


def payment_id(sender: str, hash: str) -> str:
    """An external party's payment is named by its key, so a retry and a replay both find it."""
    return sha256(f"{sender}\n{hash}".encode()).hexdigest()


def summarize_request(key: str, method: str, url: str, body: bytes) -> str:
    """An HTTP request as the ledger keeps it: its method, and hashes of its URL and its body.

    The ledger is permanent and the token's admin reads it, so the URL itself stays off it.
    """
    salt = b"canton-mandate/request-summary/v1" + rfc8785.dumps(key)
    url_hash, body_hash = (sha256(salt + each).hexdigest()[:32] for each in (url.encode(), body))
    return f"{method.upper()} url:{url_hash} body:{body_hash}"
