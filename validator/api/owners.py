"""The messages with which an owner enrols, pauses and watches its agents."""

from typing import Literal

from pydantic import BaseModel, Field

from resolvers.settings import Section
from validator.api import Units
from validator.fields import Did, Text
from validator.signing.topology import Signing

MAX_PAYMENTS_LISTED = 200


class NewAgent(Section):
    """The caller becomes its controller, and it can pay only under a grant."""

    did: Did
    consent: Text = Field(description="The agent's signature of a `controller` statement, in hex.")
    instrument: Text | None = Field(None, description="Its id. Default: the only one.")
    signing: Signing | None = Field(
        None, description="Default: `joint` with a signer, and `agent` for a gated token."
    )


class Pause(Section):
    did: Did
    paused: bool


class PaymentRecord(BaseModel):
    id: str
    judged_at: str = Field(description="RFC 3339, in synchronizer time.")
    receiver: str
    receiver_did: str | None = Field(description="Present if the receiver is enrolled.")
    amount: str = Field(description="A decimal, as on the ledger.")
    state: Literal["pending", "settled", "refused", "returned", "unknown"]
    reason: str | None
    sentence: str | None


class PaymentPage(BaseModel):
    payments: list[PaymentRecord] = Field(description="The newest first.")
    older: str | None = Field(description="Give this as `before` for the next page.")


class Period(BaseModel):
    start: str
    settled: Units


class SpendingHistory(BaseModel):
    periods: list[Period] = Field(description="The oldest first. The last one is still running.")
