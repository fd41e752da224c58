"""The message that lists a caller's grants."""

from typing import Any

from pydantic import BaseModel, Field

from validator.api import GrantInfo

MAX_GRANTS_LISTED = 100


class ListedGrant(GrantInfo):
    grant: dict[str, Any] = Field(description="Its fields, as they were signed.")


class GrantPage(BaseModel):
    grants: list[ListedGrant] = Field(description="The one that ends last comes first.")
    more: str | None = Field(description="Give this as `after` for the next page.")
