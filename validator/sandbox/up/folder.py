"""The sandbox's files in its owner's folder. A start that was cut short can always be repeated."""

import secrets
from collections.abc import Callable
from pathlib import Path
from string import Template

from validator import home_folder
from validator.files import naming, read_text, write_atomically
from validator.home_folder import HomeError
from validator.owner import Home
from validator.runtime import Settings, load_settings
from validator.runtime.config_file import MAX_CONFIG_BYTES
from validator.sandbox.up.ports import HOST, Ports
from validator.wallet import Key, load_key, save_key
from validator.wallet.key_files import CommandSigner

_CONFIG = "validator.toml"


class SandboxFolder:
    def __init__(self, home: Home) -> None:
        """Refuses a folder that is for a real validator, and marks a new one as a sandbox's."""
        self.home, self._data = home, home.path / "sandbox"
        if not (settings := home.settings()).config:
            if settings.validator or home.key_file.exists() or home.agents():
                whose = f"the validator at {settings.validator}" if settings.validator else None
                raise HomeError(
                    f"{home.path} is for {whose or 'a real validator'}. Run `canton-mandate up` in"
                    f" another folder, or set {home_folder.VARIABLE} to a new one."
                )
            home.update(config=_CONFIG)
        self.config = home.path / (settings.config or _CONFIG)
        self.journal, self.deliveries = self._data / "ledger.db", self._data / "shop.db"
        self.shop_key = self._data / "shop.key"
        self._shop_urls = self._data / "shop-urls.txt"
        if self.config.exists():
            self._require(self.journal, self.shop_key, home.key_file)
        self._data.mkdir(0o700, exist_ok=True)

    def settings(self) -> Settings:
        """The environment is left out, since it may name a real ledger or store."""
        return load_settings(self.config, {})

    def recorded_ports(self) -> dict[str, int | None]:
        own, settings = self.home.settings(), self.settings() if self.config.exists() else None
        return {
            "ledger": self._port("ledger.address", settings.ledger.address) if settings else None,
            "API": self._port("api.address", settings.api.address) if settings else None,
            "shop": self._port("shop_url", own.shop_url.removeprefix("http://"))
            if own.shop_url
            else None,
            "owner's page": own.page_port,
        }

    def write_config(self, ports: Ports, *, admin: str, owner: str, shop: str) -> None:
        """A file that exists keeps the user's edits, and changes only where a port has moved."""
        ledger, api = ports.address("ledger"), ports.address("API")
        if not self.config.exists():
            text = Template(Path(__file__).with_name(_CONFIG).read_text()).substitute(
                ledger=ledger,
                api=api,
                operator_token=secrets.token_urlsafe(24),
                admin=admin,
                owner=owner,
                shop=shop,
            )
            return write_atomically(self.config, text.encode())
        earlier = self.settings()
        with naming(self.config):
            text = original = read_text(self.config, limit=MAX_CONFIG_BYTES)
        for old, new in (earlier.ledger.address, ledger), (earlier.api.address, api):
            for quote in "\"'":
                text = text.replace(f"{quote}{old}{quote}", f"{quote}{new}{quote}")
        if text != original:
            write_atomically(self.config, text.encode())
        if ((now := self.settings()).ledger.address, now.api.address) != (ledger, api):
            raise HomeError(
                f"set ledger.address to {ledger} and api.address to {api} in {self.config}."
            )
        return None

    async def record(self, ports: Ports) -> None:
        """Tell the commands and the agents where everything is."""
        api, shop = ports.url("API"), ports.url("shop")
        async with self.home.locked():
            # Every URL that an agent may have for the shop is listed until all have the new one.
            listed = self._shop_urls.read_text().split() if self._shop_urls.exists() else []
            write_atomically(self._shop_urls, "\n".join({*listed, shop}))
            for agent in self.home.agents():
                record = agent.record()
                moved = {
                    name: tuple(shop if each in listed else each for each in getattr(record, name))
                    for name in ("allow", "allow_unsigned")
                }
                if (current := record.model_copy(update=moved | {"validator": api})) != record:
                    agent.save(current)
            write_atomically(self._shop_urls, shop)
            self.home.update(
                validator=api,
                ledger=ports.address("ledger"),
                shop_url=shop,
                page_port=ports.numbers["owner's page"],
            )

    def _require(self, *paths: Path) -> None:
        if missing := next((each for each in paths if not each.exists()), None):
            raise HomeError(
                f"{missing} is missing. Put it back, or delete {self.home.path} to start again."
            )

    def _port(self, name: str, address: str) -> int:
        host, _, port = address.rpartition(":")
        if host != HOST or not port.isdecimal():
            raise HomeError(
                f"{name} has {address}, and a sandbox listens only on {HOST}. Mend it in"
                f" {self.config} or settings.json."
            )
        return int(port)


def key_in(path: Path) -> Key | CommandSigner:
    """The key in this file, which is made if there is none."""
    create_once(path, lambda new: save_key(Key.generate(), new))
    return load_key(path)


def create_once(path: Path, create: Callable[[Path], object]) -> None:
    """The file gets its name only when it is whole, so a crash leaves no half of a key."""
    if not path.exists():
        (unfinished := path.with_name(f".{path.name}.new")).unlink(missing_ok=True)
        create(unfinished)
        unfinished.rename(path)
