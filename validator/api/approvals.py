"""The messages with which an agent asks for its owner's approval, and the owner answers."""

import json
from hashlib import sha256
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, Field

from resolvers.settings import Section
from validator.api import MAX_META_ENTRIES, Units
from validator.fields import Did, Party, Text
from validator.mandates import Instrument, Timestamp
from validator.mandates.bundle import MAX_BUNDLE_BYTES

MAX_REASON_LENGTH = 500
MAX_APPROVALS_LISTED = 1000

ApprovalId = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
ApprovalState = Literal["pending", "approved", "declined", "used", "expired"]

_Time = Annotated[str, AfterValidator(lambda text: Timestamp.parse(text).text)]
_Bundle = Annotated[Text, Field(max_length=MAX_BUNDLE_BYTES)]


class ApprovalRequest(Section):
    """The caller's payment, with the mandate that it would be made under."""

    receiver: Party
    amount: Units = Field(gt=0, lt=2**128)
    instrument: Text | None = Field(None, description="Default: the enrolment's, or the only one.")
    reason: Annotated[Text, Field(max_length=MAX_REASON_LENGTH)] | None = None
    meta: dict[Text, Text] = Field(max_length=MAX_META_ENTRIES)
    bundle: _Bundle


class ApprovalTerms(BaseModel):
    """All that the owner decides on."""

    agent: Did
    receiver: Party
    receiver_did: Did | None = Field(description="Present if the receiver is enrolled.")
    amount: Units = Field(gt=0, lt=2**128)
    instrument: Instrument
    decimals: int = Field(ge=0, le=38)
    reason: str | None = Field(
        max_length=MAX_REASON_LENGTH, description="The agent's own words. Nobody has checked them."
    )
    intent: str | None = Field(description="A bundle with the standing intent, if there is one.")
    requested_at: _Time = Field(description="RFC 3339, in synchronizer time.")

    @property
    def digest(self) -> str:
        """The request's id. Whoever has the id can tell whether any of the terms were changed."""
        terms = self.model_dump(mode="json", include=set(ApprovalTerms.model_fields))
        text = json.dumps(terms, sort_keys=True, separators=(",", ":"))
        return sha256(b"canton-mandate/approval/v1" + text.encode()).hexdigest()


class ApprovalInfo(ApprovalTerms):
    id: ApprovalId
    state: ApprovalState
    expires_at: _Time = Field(description="When the request, the approval or the decline ends.")

    @property
    def short_id(self) -> str:
        return self.id[:8]


class ApprovalList(BaseModel):
    approvals: list[ApprovalInfo] = Field(description="The oldest first.")


class ApprovalResult(BaseModel):
    approval: ApprovalInfo | None = Field(
        description="Null if the payment needs no approval, or would be refused with one too."
    )
    bundle: str | None = Field(None, description="Once approved: the signed intent and cart.")


class ApprovalAnswer(Section):
    bundle: _Bundle | None = Field(
        description="To approve, the intent and the cart with their signatures. Null declines."
    )
