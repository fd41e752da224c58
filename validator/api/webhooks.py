"""The messages with which an owner manages its webhook endpoints."""

from enum import StrEnum

from pydantic import BaseModel, Field

from resolvers.settings import Section

MAX_URL_LENGTH = 2000


class EventType(StrEnum):
    APPROVAL_WANTED = "approval.wanted"
    PAYMENT_REFUSED = "payment.refused"
    BUDGET_NEARLY_USED = "budget.nearly_used"
    MANDATE_ENDING = "mandate.ending"


class NewEndpoint(Section):
    url: str = Field(max_length=MAX_URL_LENGTH, pattern="^[!-~]+$")
    events: frozenset[EventType] = Field(frozenset(EventType), min_length=1)


class EndpointId(Section):
    id: str = Field(pattern="^[a-z0-9_]{1,64}$")


class Attempt(BaseModel):
    at: str = Field(description="RFC 3339.")
    delivered: bool
    outcome: str = Field(description="The status that the endpoint answered, or why it did not.")


class EndpointInfo(BaseModel):
    id: str
    url: str
    events: list[EventType]
    disabled: bool = Field(
        description="True after it answered 410, until it accepts a test message."
    )
    waiting: int = Field(description="Messages that it has not accepted yet.")
    dropped: int = Field(description="Messages that were given up, or did not fit in its queue.")
    last_attempt: Attempt | None


class AddedEndpoint(EndpointInfo):
    secret: str = Field(repr=False, description="It signs each message, and is shown only once.")


class EndpointList(BaseModel):
    endpoints: list[EndpointInfo]
