"""How to reach a participant."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from resolvers.settings import Section
from validator.mandates import Malformed

_ADDRESS = re.compile(r"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\]):([0-9]{1,5})")


def parse_address(text: str) -> str:
    match = _ADDRESS.fullmatch(text)
    if not match or not 0 < int(match[1]) < 65536:
        raise Malformed("an address is HOST:PORT")
    return text


Address = Annotated[str, AfterValidator(parse_address)]


class LedgerSettings(Section):
    address: Address = "127.0.0.1:6865"
    admin_address: Address | None = None
    """The participant's Admin API. With it, asking for the time costs no transaction."""
    user_id: str = Field("canton-mandate", pattern=r"^[A-Za-z0-9@^$.!`\-#+'~_|:()]{1,128}$")
    timeout_seconds: float = Field(60, gt=0, le=600)
