"""Deciding whether a signed challenge or payment is to be believed."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

from cachetools import TTLCache
from http_message_signatures import HTTPSignatureAlgorithm

from resolvers import ResolverSettings, Unresolvable
from validator.mandates import Malformed
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import KeyIds
from validator.x402.message_signatures.signatures import Message, MessageSignature, Request

MAX_SECONDS_AHEAD = 30

_REMEMBERED = 200_000


@dataclass(frozen=True, kw_only=True)
class SignaturePolicy:
    """What HTTP message signatures the other side must send. An invalid one is always refused."""

    required: bool = False
    """Refuse a message that is not signed."""
    accept_bare_minimum: bool = False
    """Accept a signature that covers only the draft's minimum, which leaves out the payment."""
    max_age_seconds: int = 300
    """How old a signature may be."""
    resolvers: ResolverSettings = field(default_factory=ResolverSettings)
    """Its `hosts` are the only ones that a key id may name. A did:key needs none."""


class Signatory(NamedTuple):
    key_id: str
    key: HTTPSignatureAlgorithm
    mark: bytes = b""
    """The hash of what it has signed."""


class MessageVerifier:
    """Signers are no Canton nodes, so `created` is compared with the wall clock."""

    def __init__(self, policy: SignaturePolicy, now: Callable[[], float] = time.time) -> None:
        self.key_ids = KeyIds(policy.resolvers)
        self._policy = policy
        self._now = now
        self.remembered_seconds = policy.max_age_seconds + MAX_SECONDS_AHEAD + 1
        self._seen: TTLCache[bytes, bool] = TTLCache(_REMEMBERED, self.remembered_seconds)

    async def verify(self, message: Message) -> Signatory | None:
        """`None` if it is unsigned and may be. Raises `Malformed`, or `Unavailable` for a key."""
        if not signatures.is_signed(message.headers):
            if self._policy.required:
                raise Malformed("it has no signature, and one is required")
            return None
        if not self._policy.required and signatures.is_for_others(message):
            return None
        signature = self._choose(message)
        self._check_time(signature)
        signatures.check_digest(message)
        base = signature.base(message)
        signatory = await self._find_signatory(signature, base)
        # Without a nonce, an honest merchant signs two challenges of one second alike.
        may_repeat = not isinstance(message, Request) and "nonce" not in signature.parameters
        if (mark := sha256(base).digest()) in self._seen and not may_repeat:
            raise Malformed("its signature has been presented before")
        self._seen[mark] = True
        return signatory._replace(mark=mark)

    def _choose(self, message: Message) -> MessageSignature:
        """A proxy may have added signatures of its own."""
        coverage = signatures.PAYMENT if isinstance(message, Request) else signatures.CHALLENGE
        accepted = [coverage.full] + [coverage.minimum] * self._policy.accept_bare_minimum
        # Where a signature is required and none is marked as ours, one with another tag may do.
        only_ours = not signatures.is_for_others(message)
        present = signatures.signatures_of(message, only_ours=only_ours)
        for components in accepted:
            if found := next((each for each in present if each.covers(components)), None):
                return found
        names = " ".join(name + ";req" * bool(parameters) for name, parameters in accepted[-1])
        raise Malformed(f"no signature covers all of {names}")

    def _check_time(self, signature: MessageSignature) -> None:
        now, parameters = self._now(), signature.parameters
        if "created" not in parameters or "keyid" not in parameters:
            raise Malformed("its signature lacks created or keyid")
        if not -MAX_SECONDS_AHEAD <= now - parameters["created"] <= self._policy.max_age_seconds:
            raise Malformed("its signature is old, or one of the two clocks is wrong")
        if parameters.get("expires", now) < now:
            raise Malformed("its signature has expired")

    async def _find_signatory(self, signature: MessageSignature, base: bytes) -> Signatory:
        key_id, algorithm = signature.parameters["keyid"], signature.parameters.get("alg")
        for fresh in False, True:  # What is cached may lack a new key.
            try:
                keys = await self.key_ids.keys(key_id, fresh=fresh)
            except Unresolvable as error:
                raise Malformed(f"its keyid cannot be resolved: {error}") from None
            for key in keys:
                is_of_kind = algorithm in (None, key.algorithm_id)
                if is_of_kind and signatures.verifies(key, signature.value, base):
                    return Signatory(key_id, key)
        raise Malformed("its signature does not hold")
