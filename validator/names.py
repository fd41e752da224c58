"""Names for DIDs and parties. They are labels in a local file, which nobody else can choose."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, RootModel, model_validator

from resolvers.settings import Section
from validator.fields import Did, Party
from validator.files import read_model, write_atomically
from validator.mandates import Malformed
from validator.mandates.forms import quote

MAX_NAMES_BYTES = 1024 * 1024

_NAME = re.compile("[a-z][a-z0-9-]{0,39}")
_KEYWORDS = "all", "any", "none"
_IDENTIFIER = re.compile(r"did:[\w.:%-]*[\w%]|[\w-]+::[\w-]+", re.ASCII)


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(text)) and text not in _KEYWORDS


def parse_name(text: str) -> str:
    if not is_name(text):
        raise Malformed(
            f"{quote(text)} cannot be a name. Use up to 40 lower-case letters, digits and hyphens,"
            f" starting with a letter, and none of: {', '.join(_KEYWORDS)}."
        )
    return text


class Identity(Section):
    did: Did | None = None
    party: Party | None = None

    @model_validator(mode="after")
    def _names_someone(self) -> Self:
        if not self.did and not self.party:
            raise ValueError("a name needs a did or a party")
        return self

    @property
    def identifier(self) -> str:
        return self.did or self.party or ""


_File = RootModel[dict[Annotated[str, AfterValidator(parse_name)], Identity]]


class Names:
    def __init__(self, identities: Mapping[str, Identity] | None = None) -> None:
        self.identities = dict(identities or {})

    @classmethod
    def read(cls, path: Path) -> Self:
        """A file that does not exist has no names."""
        return cls(read_model(path, _File, limit=MAX_NAMES_BYTES).root if path.exists() else {})

    def write(self, path: Path) -> None:
        write_atomically(path, _File(self.identities).model_dump_json(indent=1, exclude_none=True))

    def add(self, name: str, identity: Identity) -> None:
        """A name that is in use can gain its party, and never points to someone else."""
        earlier = self.identities.get(parse_name(name))
        if earlier and earlier.identifier != identity.identifier:
            raise Malformed(
                f"the name {name} already stands for {earlier.identifier}. Choose another name."
            )
        self.identities[name] = identity if identity.party or not earlier else earlier

    def get(self, name: str) -> Identity:
        if not (identity := self.identities.get(name)):
            known = f" The names are: {', '.join(sorted(self.identities))}." * bool(self.identities)
            raise Malformed(
                f"{quote(name)} is not a DID, a party id or one of your names.{known}"
                " Add one with `canton-mandate name add`."
            )
        return identity

    def resolve(self, text: str) -> str:
        """The DID of a name, or its party if it has none. Other text stays as it is."""
        return self.get(text).identifier if is_name(text) else text

    def of(self, identifier: str | None) -> str | None:
        """The name of a DID or a party."""
        named = self.identities.items()
        return next((n for n, e in named if identifier and identifier in (e.did, e.party)), None)

    def beside(self, identifier: str) -> str:
        return f"{name} ({identifier})" if (name := self.of(identifier)) else identifier

    def annotate(self, text: str) -> str:
        """Put its name beside each DID and party in a sentence."""
        return _IDENTIFIER.sub(lambda match: self.beside(match[0]), text)
