"""An owner's folder: where its validator is, its key, its names and its agents."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Literal, Self

from resolvers.settings import Section
from validator import home_folder
from validator.fields import Text
from validator.files import read_model, write_atomically
from validator.home_folder import HomeError
from validator.names import Names, is_name, parse_name
from validator.owner.agent_folder import AgentFolder

_MAX_SETTINGS_BYTES = 64 * 1024
_LOCK_SECONDS = 120


class HomeSettings(Section):
    """`settings.json`. Its paths are relative to the folder."""

    version: Literal[1] = 1
    validator: Text | None = None
    ledger: Text | None = None
    key: Text = "owner.key"
    config: Text | None = None
    """Present if the validator is the sandbox that `up` runs."""
    shop_url: Text | None = None
    page_port: int | None = None


class Home:
    """An owner's `.canton-mandate` folder, which holds its key, its names and its agents."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names_file, self._settings_file = path / "names.json", path / "settings.json"

    @classmethod
    def find(cls) -> Self:
        """Find the folder that `CANTON_MANDATE_HOME` names, or else the nearest one.

        It looks for `.canton-mandate` in the current folder and those above it.
        """
        if not (path := home_folder.find()):
            raise HomeError(
                f"there is no {home_folder.NAME} folder here or above. Run `canton-mandate up` to"
                " try things out, or `canton-mandate agent add --validator URL` for a real one."
            )
        return cls(path)

    def settings(self) -> HomeSettings:
        """Read `settings.json`, which says where the validator and the ledger are."""
        if not self._settings_file.exists():
            return HomeSettings()
        return read_model(self._settings_file, HomeSettings, limit=_MAX_SETTINGS_BYTES)

    def update(self, **changes: object) -> None:
        """Change some members of `settings.json`."""
        settings = HomeSettings.model_validate(self.settings().model_dump() | changes)
        write_atomically(self._settings_file, settings.model_dump_json(indent=1, exclude_none=True))

    @property
    def key_file(self) -> Path:
        """The path of the owner's key."""
        return self.path / self.settings().key

    def names(self) -> Names:
        """Read the names that the owner has given to DIDs and parties."""
        return Names.read(self.names_file)

    def agents(self) -> list[AgentFolder]:
        """List the folders of the owner's agents, in order of name."""
        names = sorted(each.parent.name for each in self.path.glob("originals/*/agent.json"))
        return [self.folder_for(each) for each in names if is_name(each)]

    def folder_for(self, name: str) -> AgentFolder:
        """Return the folder for an agent with this name, whether or not it exists."""
        return AgentFolder(self.path / "agents" / parse_name(name), self.path / "originals" / name)

    def agent(self, name: str) -> AgentFolder:
        """Find the agent with this name, DID or party. Raises `HomeError` if there is none."""
        name, agents = self.names().of(name) or name, self.agents()
        if not (found := next((each for each in agents if each.name == name), None)):
            listed = f" Yours are: {', '.join(each.name for each in agents)}." * bool(agents)
            raise HomeError(
                f"you have no agent named {name}.{listed} Add one with `canton-mandate agent add`."
            )
        return found

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Hold the folder's lock, so that commands and the page make one change at a time."""
        deadline = time.monotonic() + _LOCK_SECONDS
        with (self.path / "change.lock").open("a") as file:
            while not home_folder.try_lock(file.fileno()):
                if time.monotonic() > deadline:
                    raise HomeError("another change to your agents is still running. Try again.")
                await asyncio.sleep(0.05)
            yield
