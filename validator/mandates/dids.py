"""DIDs, and the Canton parties that CIP-PR-202 section 2 derives from them."""

import re
from functools import lru_cache
from hashlib import sha256
from urllib.parse import quote as quote_url
from urllib.parse import unquote

from validator.mandates.forms import Malformed, parse_bytes32, parse_text, quote, remembered

MAX_DID_LENGTH = 2048
PARTY_DID_PREFIX = "did:cantonparty:"

_DID = re.compile(r"did:[a-z0-9]+:(?:[A-Za-z0-9._:-]|%[0-9A-Fa-f]{2})++(?<!:)")
_PARTY = re.compile(r"(?=.{1,255}\Z)(?!.*::.*::)[A-Za-z0-9:_ -]{1,185}::[A-Za-z0-9_-]+")
_DERIVED_HINT = re.compile(r"[0-9a-fA-F]{64}")
_PDIS_ALIASES = {
    "did:pdis:guardian:": "did:tenzro:human:",
    "did:pdis:agent:": "did:tenzro:machine:",
}


@remembered
def parse_did(value: object) -> str:
    """Accept W3C DID syntax: a lower-case method, and no path, query or fragment."""
    text = parse_text(value)
    if len(text) > MAX_DID_LENGTH:
        raise Malformed(f"a DID has at most {MAX_DID_LENGTH} characters")
    if not _DID.fullmatch(text):
        raise Malformed(f"{quote(text)} is not a DID")
    return text


def did_method(did: str) -> str:
    return did.split(":", 2)[1]


def canonical_did(did: str) -> str:
    """Rewrite did:pdis to the did:tenzro that it stands for. Never hash the result."""
    if did.startswith("did:pdis:"):
        for alias, prefix in _PDIS_ALIASES.items():
            if did.startswith(alias):
                return prefix + did.removeprefix(alias)
    return did


def spellings(did: str) -> list[str]:
    """A canonical DID, and the did:pdis that stands for it."""
    aliases = _PDIS_ALIASES.items()
    return [did, *(alias + did.removeprefix(own) for alias, own in aliases if did.startswith(own))]


def parse_subject(value: object) -> str:
    """What can be revoked, as it is stored: a canonical DID, or a root in lower-case hex."""
    if parse_text(value).startswith("did:"):
        return canonical_did(parse_did(value))
    try:
        return parse_bytes32(value).hex()
    except Malformed:
        raise Malformed(f"{quote(value)} is neither a DID nor a root of 32 bytes in hex") from None


def alias_key(did: str) -> str:
    """Return a key that is equal for DIDs that may be one identity.

    Such DIDs must not get a party and a budget each.
    """
    did = canonical_did(did)
    if did.startswith("did:tenzro:"):
        return did.lower()
    if did.startswith("did:web:"):
        host, *path = map(unquote, did.removeprefix("did:web:").split(":"))
        name, _, port = host.lower().partition(":")
        authority = f"{name.rstrip('.')}:{port.lstrip('0') or 443}"
        return "did:web:" + quote_url("/".join([authority, *(path or [".well-known"])]))
    return did


@lru_cache(maxsize=1024)
def party_hint(did: str) -> str:
    """The allocation hint of a DID's party. Anyone can have any hint, so it proves nothing."""
    return sha256(b"tenzro/agentic/party/v1" + did.encode()).hexdigest()


def did_for_party(party: str) -> str:
    """How an approval's cart names a payee that has no DID. It is never resolved."""
    return PARTY_DID_PREFIX + sha256(b"canton-mandate/party-did/v1" + party.encode()).hexdigest()


def parse_party(value: object) -> str:
    text = parse_text(value)
    if not _PARTY.fullmatch(text):
        raise Malformed(f"{quote(text)} is not a party id of the form hint::namespace")
    return text


def hint_of(party: str) -> str:
    return party.partition("::")[0]


def namespace_of(party: str) -> str:
    return party.partition("::")[2]


def has_derived_hint(party: str) -> bool:
    """Whether the party looks like some DID's."""
    return _DERIVED_HINT.fullmatch(hint_of(party)) is not None
