"""An agent's external party: which keys can act for it, and the transaction that says so."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

from validator.ledger import protos
from validator.ledger.external import canton_hash, fingerprint
from validator.ledger.values import Message
from validator.mandates import Malformed, party_hint
from validator.mandates.dids import namespace_of

if TYPE_CHECKING:
    from validator.ledger.protos import protocol

_TOPOLOGY_PURPOSE = 11
_TOPOLOGY_VERSION = 30
_ED25519_IN_DER = bytes.fromhex("302a300506032b6570032100")


class Signing(StrEnum):
    JOINT = "joint"
    """Any two of the agent's, the certifier's, the controller's and the recovery key sign."""
    CERTIFIER = "certifier"
    """The certifier's key or the controller's signs alone, so the validator has custody."""
    CUSTODIAL = "custodial"
    """As `certifier`, but in the certifier's namespace, so only its key can replace keys."""
    AGENT = "agent"
    """The agent's key signs alone, which suits a token that itself waits for each verdict."""

    @property
    def roles(self) -> tuple[str, ...]:
        """The controller's key is always among them, so that it can recover the funds."""
        return {
            Signing.JOINT: ("controller", "agent", "certifier", "recovery"),
            Signing.CERTIFIER: ("controller", "certifier"),
            Signing.CUSTODIAL: ("controller", "certifier"),
            Signing.AGENT: ("controller", "agent"),
        }[self]

    @property
    def threshold(self) -> int:
        return 2 if self is Signing.JOINT else 1

    @property
    def validator_has_custody(self) -> bool:
        return self in (Signing.CERTIFIER, Signing.CUSTODIAL)

    @property
    def namespace_role(self) -> str:
        """The role whose key names the party. x402's reference facilitator settles only what that
        key signed.
        """
        return "certifier" if self is Signing.CUSTODIAL else "controller"


def party_of(agent: str, namespace_key: bytes) -> str:
    """The namespace's key alone can replace the others, and cannot itself be replaced."""
    return f"{party_hint(agent)}::{fingerprint(namespace_key)}"


@dataclass(frozen=True, kw_only=True)
class Topology:
    party: str
    participant: str
    keys: frozenset[bytes]
    threshold: int
    serial: int = 1

    @classmethod
    def read(cls, mapping: protocol.PartyToParticipant, serial: int) -> Topology:
        """Read a party's mapping.

        Raises `Malformed` unless it has the form that `transaction` gives.
        """
        confirms = protos.protocol.Enums.PARTICIPANT_PERMISSION_CONFIRMATION
        if [each.permission for each in mapping.participants] != [confirms]:
            raise Malformed("it is not hosted by one participant that may only confirm")
        listed = mapping.party_signing_keys
        keys = frozenset(each.public_key.removeprefix(_ED25519_IN_DER) for each in listed.keys)
        if not keys or any(len(each) != 32 for each in keys):
            raise Malformed("it is not an external party with Ed25519 keys")
        participant = mapping.participants[0].participant_uid
        return cls(
            party=mapping.party,
            participant=participant,
            keys=keys,
            threshold=listed.threshold,
            serial=serial,
        )

    @property
    def mapping(self) -> Message:
        keys = [
            {
                "format": "CRYPTO_KEY_FORMAT_DER_X509_SUBJECT_PUBLIC_KEY_INFO",
                "public_key": _ED25519_IN_DER + key,
                "usage": self._usage(key),
                "key_spec": "SIGNING_KEY_SPEC_EC_CURVE25519",
            }
            for key in sorted(self.keys, key=fingerprint)
        ]
        host = {
            "participant_uid": self.participant,
            "permission": "PARTICIPANT_PERMISSION_CONFIRMATION",
        }
        return {
            "party": self.party,
            "threshold": 1,
            "participants": [host],
            "party_signing_keys": {"keys": keys, "threshold": self.threshold},
        }

    @property
    def transaction(self) -> bytes:
        fields: Message = {
            "operation": "TOPOLOGY_CHANGE_OP_ADD_REPLACE",
            "serial": self.serial,
            "mapping": {"party_to_participant": self.mapping},
        }
        data = protos.protocol.TopologyTransaction(**fields).SerializeToString()
        wrapped = protos.versioning.UntypedVersionedMessage(data=data, version=_TOPOLOGY_VERSION)
        return bytes(wrapped.SerializeToString())

    @property
    def hash(self) -> bytes:
        """What every new key, and the namespace's key, must sign."""
        return topology_hash(self.transaction)

    def _usage(self, key: bytes) -> list[str]:
        is_namespace = fingerprint(key) == namespace_of(self.party)
        return ["SIGNING_KEY_USAGE_NAMESPACE"] * is_namespace + ["SIGNING_KEY_USAGE_PROTOCOL"]


def topology_hash(transaction: bytes) -> bytes:
    return canton_hash(_TOPOLOGY_PURPOSE, transaction)
