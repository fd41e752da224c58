"""An owner who runs commands in a folder of their own."""

import json
from contextlib import asynccontextmanager

from tests.support.command import canton_mandate
from validator import home_folder
from validator.owner import Home
from validator.wallet import Key, save_key

LIMITS = "--per-payment", 5, "--daily", 8, "--for", "7d", "--yes"


class Desk:
    """An owner's shell, in a folder of its own."""

    def __init__(self, world, runtime, key):
        self.world, self.runtime, self.key = world, runtime, key
        self.home = Home(home_folder.create())
        save_key(key, self.home.key_file)
        self.home.update(validator=world.url, ledger=world.settings.ledger.address)

    async def run(self, *arguments, status=0):
        result = await canton_mandate(*arguments)
        assert result.exit_code == status, result.output
        return result

    def add(self, name="ada", *more, status=0):
        return self.run("agent", "add", name, *LIMITS, "--payee", "shop", *more, status=status)

    async def pay(self, amount, *more, to="shop"):
        result = await canton_mandate(
            "pay", amount, "--to", to, "--json", *more or ("--agent", "ada")
        )
        told = json.loads(result.stdout)
        return told.get("reason") or told["state"]

    async def show(self):
        return json.loads((await self.run("agent", "show", "ada", "--json")).stdout)

    async def balance(self):
        return int((await self.show())["balance"])


@asynccontextmanager
async def desk_in(world, tmp_path, monkeypatch):
    monkeypatch.setenv(home_folder.VARIABLE, str(tmp_path / "home"))
    key = Key.generate()
    world.configure(owners=[{"did": key.did, "max_agents": 2}], api={"requests_per_second": 10_000})
    async with world.serving() as runtime:
        yield Desk(world, runtime, key)
