"""The messages of the validator's HTTP API, shared by its server and its client."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, PlainSerializer, WithJsonSchema

from resolvers.settings import Section
from validator.fields import Bytes32, Did, Party, Subject, Text
from validator.ledger.settings import UserId
from validator.mandates import Instrument
from validator.mandates.bodies import choose_instrument
from validator.rules import Enrolment, Profile, Reason, Requirement, Transfer
from validator.signing.topology import Signing, Topology, party_of

MAX_SUBJECTS = 500
MAX_META_ENTRIES = 32
MAX_META_BYTES = 8192

Units = Annotated[
    int,
    PlainSerializer(str, when_used="json"),
    WithJsonSchema({"type": "string", "pattern": "^[0-9]+$", "description": "In smallest units."}),
]
ContractId = Annotated[str, Field(pattern=r"^[0-9a-f]{2,512}$")]
AgentStatus = Literal["active", "suspended", "revoked"]
MandateStatus = AgentStatus | Literal["expired", "not yet in force"]
GrantStatus = Literal["active", "spent", "expired", "revoked"]

REJECT_REASON = "X-Receipt-Reject-Reason"
GRANT_TOKENS = {
    Reason.GRANT_IDENTITY_MISMATCH: ("AgentIdentityMismatch", 403),
    Reason.GRANT_NONCE_REPLAYED: ("DelegationNonceReplay", 409),
    Reason.GRANT_REVOKED: ("GrantRevoked", 410),
    Reason.GRANT_EXPIRED: ("GrantExpired", 410),
    Reason.GRANT_HASH_MISMATCH: ("GrantHashMismatch", 422),
    Reason.GRANT_CHAIN_BROKEN: ("ChainNotReconstructable", 422),
    Reason.GRANT_DEPTH_EXCEEDED: ("DelegationDepthExceeded", 422),
}
"""The delegation draft's token for that header, with its status."""


class Problem(BaseModel):
    error: str


class ProviderInfo(BaseModel):
    """A governed party keeps this instrument in the account with this provider and id."""

    party: str
    account_id: str
    registry_url: str


class SignerInfo(BaseModel):
    """An agent holds this instrument in an external party, and pays through `/v1/payments`."""

    public_key: str
    preapproval_packages: list[str]


class InstrumentInfo(BaseModel):
    admin: str
    id: str
    decimals: int
    instrument_id_hash: str
    provider: ProviderInfo | None = None
    ticker: str | None = Field(None, description="The name by which grants refer to it.")
    signer: SignerInfo | None = None
    registry_url: str | None = Field(
        None, description="Its own registry API. Without one, this validator serves it."
    )

    @property
    def instrument(self) -> Instrument:
        return Instrument(self.admin, self.id)


class RegistryInfo(BaseModel):
    """What a client needs to know to write a mandate for this validator."""

    chain: str
    mode: Literal["enforce", "shadow"]
    profile: Profile
    now: str = Field(description="The synchronizer's time, roughly.")
    instruments: list[InstrumentInfo]
    merchants: dict[str, str] = Field({}, description="Parties, by their names in grants.")

    def instrument(self, name: str | None, default: Instrument | None = None) -> InstrumentInfo:
        listed = {each.instrument: each for each in self.instruments}
        return listed[choose_instrument(name or (str(default) if default else None), listed)]


class EnrolmentInfo(BaseModel):
    did: str
    party: str
    controller: str | None
    instrument: Instrument | None
    requires: list[Requirement]
    governed: bool = Field(description="If false, the party can pay without any mandate.")

    @classmethod
    def of(cls, enrolment: Enrolment) -> Self:
        return cls.model_validate(enrolment, from_attributes=True).model_copy(
            update={"requires": sorted(enrolment.requires)}
        )


class MandateInfo(BaseModel):
    """A delegation with its 24-hour limit, or an intent with its budget."""

    kind: Literal["delegation", "intent"]
    root: str
    description: str
    status: MandateStatus
    limit: Units | None = Field(description="Null if the validator has only seen it on the ledger.")
    pending: Units
    settled: Units
    remaining: Units | None


class AgentInfo(BaseModel):
    enrolment: EnrolmentInfo
    status: AgentStatus = Field(description="The worse of its own status and its controller's.")
    as_of: str
    signing: Signing | None = Field(None, description="Present if its party is external.")
    synchronizer: str | None = Field(None, description="The synchronizer of its external party.")
    mandates: list[MandateInfo] = Field(
        description="The mandates that were handed in or paid under."
    )
    paused: bool = Field(False, description="Its controller has suspended it.")
    suspended_by_operator: bool = False


class CheckInfo(BaseModel):
    rule: str
    clause: str
    passed: bool
    compared: dict[str, Any]


class VerdictInfo(BaseModel):
    decision: Literal["certify", "reject"] | None = Field(
        description="Null until there is a verdict."
    )
    reason: str | None = None
    sentence: str | None = None
    check: CheckInfo | None = Field(None, description="The check that failed.")


class InstructionInfo(VerdictInfo):
    id: str
    contract_id: str = Field(description="The instruction's latest contract id.")
    instrument: Instrument
    shadow: bool = Field(description="If true, shadow mode let it through whatever its verdict.")
    verdict_hash: str | None
    outcome: Literal["completed", "failed", "unreadable"] | None


class FirstPaymentInfo(InstructionInfo):
    """The payment that an idempotency key belongs to."""

    transfer: Transfer
    created_at: int = Field(description="Its record time, in microseconds since 1970.")
    ended_by: str | None = Field(description="The id of the update that ended it.")


class IdempotencyKeyInfo(BaseModel):
    first: FirstPaymentInfo | None = Field(description="Null if the key has not been used.")
    record_time: int = Field(description="The validator has seen the ledger up to this time.")


class GrantInfo(BaseModel):
    grant_hash: str
    status: GrantStatus
    remaining: Units = Field(description="The least that any grant of its chain has left now.")


class Registered(BaseModel):
    grant_hash: str


class Jwks(BaseModel):
    keys: list[dict[str, Any]]


class HandedIn(BaseModel):
    uri: str


class PartyInfo(BaseModel):
    party: str
    governed: bool


class Subjects(Section):
    subjects: list[Subject] = Field(
        min_length=1, max_length=MAX_SUBJECTS, description="DIDs, and roots in hex."
    )


class Revoked(BaseModel):
    subjects: list[str]
    unseen: list[str] = Field(description="The subjects that the validator has never seen.")
    shadow: bool = Field(False, description="If true, shadow mode lets revoked payments through.")


class RevocationStatement(Section):
    signer: Did
    subjects: list[Text] = Field(
        min_length=1, max_length=MAX_SUBJECTS, description="DIDs, and roots in hex."
    )
    signature: Text


class DryRun(Section):
    receiver: Party
    amount: Text = Field(description="A decimal, as on the ledger.")
    instrument: Text | None = Field(None, description="The instrument's id, if there are several.")
    meta: dict[Text, Text] = Field(default_factory=dict)
    bundle: Text | None = Field(
        None, description="The bundle's text, so that `mandate_uri` is not fetched."
    )


class EnrolmentRequest(Section):
    """A term that is left out stays as it is, if the DID is enrolled already."""

    did: Did
    controller: Did | None = Field(
        None, description="Default: the one that its document names. Null removes it."
    )
    party: Party | None = Field(None, description="Default: one allocated on the participant.")
    proof: Text | None = Field(None, description="The DID's signature over `party`, in hex.")
    instrument: Text | None = Field(None, description="Its id, or `any`. Default: the only one.")
    requires: frozenset[Requirement] = Field(frozenset(), description="Replaces the whole list.")
    add_requires: frozenset[Requirement] = Field(frozenset(), description="Adds to the list.")
    update: bool = Field(False, description="Change the terms of an earlier enrolment.")
    ledger_user: UserId | None = Field(
        None,
        description="Who may act as the party. Default, for a party that is allocated on an"
        " authenticated participant: a user whose id is the party's hint.",
    )
    signing: Signing | None = Field(
        None, description="For an external party. Default: `joint`, if the instrument has a signer."
    )


class Onboarding(BaseModel):
    """An external party that waits for its keys' signatures."""

    request: EnrolmentRequest
    signing: Signing
    participant: str
    first_offset: int = Field(0, description="The party did not exist up to this offset.")
    keys: dict[str, str] = Field(description="Public keys in hex, by role.")
    signatures: dict[str, str] = Field(
        {}, description="Signatures of the topology's hash, by role."
    )

    @property
    def missing(self) -> list[str]:
        return [role for role in self.signing.roles if role not in self.signatures]

    @property
    def topology(self) -> Topology:
        keys = {role: bytes.fromhex(key) for role, key in self.keys.items()}
        return Topology(
            party=party_of(self.request.did, keys[self.signing.namespace_role]),
            participant=self.participant,
            keys=frozenset(keys.values()),
            threshold=self.signing.threshold,
        )


class OnboardingSignatures(Section):
    recovery_key: Bytes32 | None = Field(None, description="Only the controller can supply it.")
    signatures: dict[Literal["controller", "agent", "recovery"], Text]


class PaymentRequest(Section):
    """The sender is the caller's enrolled party."""

    receiver: Party
    amount: Text = Field(description="A decimal, as on the ledger.")
    idempotency_key: str = Field(
        pattern="^[0-9a-f]{64}$", description="The idempotency key's hash."
    )
    execute_before: Text = Field(description="RFC 3339. A mandate's window may shorten it.")
    meta: dict[Text, Text] = Field(default_factory=dict, max_length=MAX_META_ENTRIES)
    bundle: Text | None = Field(
        None,
        description="The text of the bundle that `meta` cites, to hand it in with the payment.",
    )
    as_payload: bool = Field(
        False,
        description="Sign it and hand it back for someone else to execute,"
        " as x402's `exact` scheme does.",
    )


class OfferAnswer(Section):
    verb: Literal["accept", "reject", "withdraw"]
    agent: Did | None = Field(
        None, description="A controller names its agent. Default: the caller."
    )


class Cosignature(Section):
    hash: str = Field(
        pattern="^[0-9a-f]{64}$", description="The transaction's hash, as the signer computed it."
    )
    signature: str = Field(pattern="^[0-9a-f]{128}$")


class TransactionInfo(BaseModel):
    prepared: str = Field(description="A `PreparedTransaction`, in base64.")
    hashing_scheme: int
    signatures: dict[str, str] = Field(description="For a payload: in hex, by public key.")


PaymentStatus = Literal[
    "waiting",
    "needs_signature",
    "signed",
    "certified",
    "settled",
    "rejected",
    "returned",
    "unknown",
]


class PaymentInfo(BaseModel):
    """A payment, or another transaction of the caller's party."""

    id: str
    status: PaymentStatus = Field(
        description="`signed` waits for the ledger or a merchant, and `certified` for its receiver."
    )
    contract_id: str | None = Field(None, description="The id of its offer, while that is open.")
    transfer: Transfer | None = None
    update_id: str | None = None
    reason: str | None = Field(
        None, description="For a rejection: its code, a colon and a sentence."
    )
    error: str | None = Field(None, description="Why it waits, or why it failed.")
    is_repeat: bool = False
    transaction: TransactionInfo | None = None
    rearrangements: list[str] = Field(
        [], description="Merges and splits that it waits for, and that need a signature."
    )


class OfferInfo(BaseModel):
    contract_id: str
    transfer: Transfer
    awaits_receiver: bool
    is_expired: bool


class FundsInfo(BaseModel):
    party: str
    balance: Units = Field(description="The funds that are not locked.")
    offers: list[OfferInfo]
