"""One agent's folder: its key, its mandates, and what its owner's commands must remember."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from resolvers.settings import Section
from validator.api import Units
from validator.fields import Did, Party, Text
from validator.files import naming, read_bytes, read_model, write_atomically
from validator.mandates.bundle import MAX_BUNDLE_BYTES
from validator.mandates.grants import MAX_CHAIN_BYTES
from validator.wallet import GrantChain, Key, Mandate, WalletError, load_key, save_key
from validator.wallet.key_files import StoredKey

_MAX_RECORD_BYTES = 256 * 1024


class Funding(Section):
    """A transfer to the agent that has been begun."""

    amount: Units
    idempotency_key: Text


class AgentRecord(Section):
    """`agent.json`. The limits themselves are in the signed files alone."""

    version: Literal[1] = 1
    did: Did
    validator: Text
    instrument: Text
    party: Party | None = None
    allow: tuple[Text, ...] = ()
    allow_unsigned: tuple[Text, ...] = ()
    grants: tuple[Text, ...] = ()
    """The hashes of all grants that may have been registered, and have not been revoked."""
    revoked: tuple[Text, ...] = ()
    """The latest mandates that were revoked, which a restored store may have forgotten."""
    funding: Funding | None = None
    closing: tuple[Text, ...] = ()
    """The root and the hash of the mandates under which its funds are being sent home."""
    closing_to: Party | None = None
    stage: Literal["adding", "funded", "ready", "removing"] = "adding"


class AgentFolder:
    """One agent's folder, which holds its key and its mandates but none of its owner's secrets.

    An agent's program needs only `path`. The agent may be able to write there, so its owner reads
    only the copies in `originals`, and never signs what the agent has put in the folder.
    """

    def __init__(self, path: Path, originals: Path | None = None) -> None:
        self.path, self.name, self.originals = path, path.name, originals or path
        self.key_file, self.record_file = path / "agent.key", path / "agent.json"
        self.delegation_file, self.grant_file = path / "delegation.json", path / "grant.json"

    def _original(self, file: Path) -> Path:
        return self.originals / file.name

    def write(self, file: Path, content: str | bytes) -> None:
        """Write one of the agent's files, both to the originals and to the agent's folder."""
        for folder in dict.fromkeys([self.originals, self.path]):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if (target := folder / file.name).is_symlink():  # It could point at the owner's key.
                target.unlink()
            write_atomically(target, content)

    @property
    def exists(self) -> bool:
        """Whether the agent has been added."""
        return self._original(self.record_file).exists()

    def make_key(self) -> StoredKey:
        """Make the agent's key, unless an interrupted attempt has made it already."""
        self.originals.mkdir(0o700, parents=True, exist_ok=True)
        if not (original := self._original(self.key_file)).exists():
            save_key(Key.generate(), original)
        self.write(self.key_file, original.read_bytes())
        return self.key()

    def key(self) -> StoredKey:
        """Load the agent's key."""
        return load_key(self._original(self.key_file))

    def record(self) -> AgentRecord:
        """Read `agent.json`, which has the agent's DID, party, validator and instrument."""
        return read_model(self._original(self.record_file), AgentRecord, limit=_MAX_RECORD_BYTES)

    def save(self, record: AgentRecord) -> None:
        """Replace `agent.json`."""
        self.write(self.record_file, record.model_dump_json(indent=1, exclude_none=True))

    def update(self, **changes: object) -> None:
        """Change some members of `agent.json`."""
        self.save(self.record().model_copy(update=changes))

    @property
    def has_mandate(self) -> bool:
        """Whether the folder has both a delegation and a grant."""
        return all(self._original(e).exists() for e in (self.delegation_file, self.grant_file))

    def mandate(self) -> Mandate:
        """Read the agent's delegation and grant.

        Call this for each payment, since the owner may change the limits.
        """
        if not self.has_mandate:
            raise WalletError(
                f"{self.name} has no limits yet. Run `canton-mandate agent add` for it again."
            )
        with naming(file := self._original(self.delegation_file)):
            bundle = read_bytes(file, limit=MAX_BUNDLE_BYTES)
            mandate = Mandate.from_bundles(self.record().did, [bundle])
        return replace(mandate, grant=self.grant())

    def grant(self) -> GrantChain:
        """Read the agent's grant."""
        with naming(file := self._original(self.grant_file)):
            return GrantChain.parse(read_bytes(file, limit=MAX_CHAIN_BYTES))
