"""What ties a receipt to an agent and its work, without naming either."""

from hashlib import sha256

from validator.mandates.canonical import canonical, in_nfc
from validator.mandates.documents import parse_object
from validator.mandates.forms import Malformed, parse_member, parse_text, quote

FELT_PRIME = 2**251 + 17 * 2**192 + 1


def action_ref(preimage: object) -> bytes:
    """The digest of an action. Members beyond the four that it must have are hashed too."""
    members = parse_object(preimage)
    texts = "action_type", "agent_id", "scope"
    if missing := [name for name in (*texts, "timestamp_ms") if name not in members]:
        raise Malformed(f"{missing[0]}: missing")
    for name in texts:
        parse_member(name, parse_text, members[name])
    if type(timestamp := members["timestamp_ms"]) is not int or timestamp < 0:
        raise Malformed(f"timestamp_ms: {quote(timestamp)} is not an integer from 0")
    return sha256(canonical(members)).digest()


def pseudonym(identity: str) -> str:
    """Hash an identity.

    There is no salt, so whoever can guess the identity can confirm the guess.
    """
    return str(int.from_bytes(sha256(in_nfc(identity).encode()).digest()) % FELT_PRIME)
