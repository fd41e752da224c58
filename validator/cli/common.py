"""What commands share: options, safe printing, and turning errors into one line."""

from __future__ import annotations

import functools
import json
import os
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, ParamSpec, TypeVar

import typer

from validator.cli import discovery
from validator.cli.advice import NO_KEY, with_advice
from validator.text import printable

if TYPE_CHECKING:
    from pydantic import BaseModel

    from validator.ledger import Ledger, LedgerSettings
    from validator.runtime import Runtime
    from validator.wallet import Key, ValidatorClient
    from validator.wallet.key_files import CommandSigner

M = TypeVar("M", bound="BaseModel")
P = ParamSpec("P")
T = TypeVar("T")

LOCAL_VALIDATOR = "http://127.0.0.1:8202"

REFUSED = 1
"""The exit status when the answer is no."""
BROKEN = 2
"""The exit status when there is no answer."""
UNDECIDED = 3
"""The exit status of a payment that may yet go through, or a receipt with an unchecked proof."""

_EXTRAS = dict.fromkeys(
    ["cbor2", "cryptography", "http_message_signatures", "http_sf", "x402"], "x402"
) | {"mcp": "mcp"}

_CONFIG: dict[str, Any] = {
    "metavar": "FILE",
    "envvar": "CANTON_MANDATE_CONFIG",
    "help": "The path of the validator's settings file.",
}
_KEY: dict[str, Any] = {
    "metavar": "FILE",
    "envvar": "CANTON_MANDATE_KEY",
    "help": "The key file with which you sign.",
}
# The callback supplies a missing value from the owner's folder, or fails.
_DISCOVERED: dict[str, Any] = {"default_factory": lambda: None, "show_default": False}

Config = Annotated[Path, typer.Option(callback=discovery.config_file, **_CONFIG, **_DISCOVERED)]
GivenConfig = Annotated[Path, typer.Option(**_CONFIG)]
OptionalConfig = Annotated[Path | None, typer.Option(**_CONFIG)]
KeyPath = Annotated[Path, typer.Option("--key", callback=discovery.own_key, **_KEY, **_DISCOVERED)]
OwnerKey = Annotated[Path | None, typer.Option("--key", **_KEY)]
ValidatorUrl = Annotated[
    str,
    typer.Option(
        metavar="URL",
        envvar="CANTON_MANDATE_VALIDATOR",
        callback=discovery.validator_option,
        help="The URL of the validator's API. The default is the validator that `up` runs or"
        " that your agents were added with, or else http://127.0.0.1:8202.",
        show_default=False,
    ),
]
LedgerAddress = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="The address of your participant's Ledger API. The default is the ledger that"
        " `up` runs or that your agents were added with, or else 127.0.0.1:6865.",
    ),
]
InstrumentName = Annotated[
    str | None,
    typer.Option(
        metavar="ID",
        help="The instrument (the kind of token) to use. You need this only if the validator"
        " has several.",
    ),
]
Archives = Annotated[
    list[Path] | None,
    typer.Option(
        "--archive",
        metavar="FILE",
        help="The present path of an archive file that has been moved. Repeat the option for"
        " each file.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


def say(text: object = "", *, named: bool = True, **style: Any) -> None:
    """Unless `named` is off, each DID and party that the user has named is shown with its name."""
    line = printable(text)
    typer.secho(discovery.with_names(line) if named else line, **style)


def warn(text: object) -> None:
    say(f"warning: {text}", err=True, fg="yellow")


def fail(text: object, status: int = BROKEN, *, advice: str | None = None) -> NoReturn:
    """Print an error that ends with a next step, and exit.

    Pass the exception itself, so that the advice can follow from its type.
    """
    say(f"error: {with_advice(text, advice)}", err=True)
    sys.exit(status)


@contextmanager
def reported() -> Iterator[None]:
    """Errors that a user can act on end the command with one line. Bugs keep their traceback."""
    try:
        yield
    except BrokenPipeError:  # A reader such as `head` has closed the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(BROKEN)
    except ModuleNotFoundError as error:
        if not (extra := _EXTRAS.get((error.name or "").partition(".")[0])):
            raise
        package = f"canton-mandate[{extra}]"
        step = f"Install it as you installed this command, or with `pip install '.[{extra}]'`"
        fail(f"this needs the extra {package}", advice=f"{step} in the source folder.")
    except Exception as error:
        from resolvers import Unavailable, Unresolvable
        from validator.certifier import HistoryError
        from validator.ledger import LedgerError
        from validator.mandates import Malformed
        from validator.operations.backups import IF_LOST
        from validator.runtime import SettingsError
        from validator.runtime.errors import Refusal
        from validator.signing.prepared import Unsafe
        from validator.store import StoreError
        from validator.store.database import StoreMissing
        from validator.wallet import IdempotencyConflict, ValidatorError, WalletError

        if isinstance(error, ValidatorError):
            fail(error, REFUSED if error.is_refusal else BROKEN)
        if isinstance(error, StoreMissing):
            fail(error, advice=IF_LOST)
        if isinstance(error, IdempotencyConflict):
            fail(error)
        if isinstance(error, Refusal | Unresolvable | Unsafe | WalletError):
            fail(error, REFUSED)
        if isinstance(error, HistoryError | LedgerError | Malformed | SettingsError | StoreError):
            fail(error)
        if isinstance(error, Unavailable | OSError):
            fail(Unavailable(f"cannot tell: {error}") if isinstance(error, Unavailable) else error)
        raise


def blocking(command: Callable[P, Coroutine[Any, Any, None]]) -> Callable[P, None]:
    """Make a command of a coroutine function."""

    @functools.wraps(command)
    def run(*arguments: P.args, **options: P.kwargs) -> None:
        import asyncio

        with reported():
            asyncio.run(command(*arguments, **options))

    return run


async def until_stopped(coroutine: Coroutine[Any, Any, object]) -> None:
    """Run until SIGTERM or Ctrl-C, and let it clean up."""
    import asyncio
    import signal

    task = asyncio.create_task(coroutine)

    def stop() -> None:
        if task.cancelling():  # Stopping at any point is safe, so a second signal need not wait.
            os._exit(BROKEN)
        task.cancel()

    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop)
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


def opened(config: Path, *, create: bool = True) -> AbstractAsyncContextManager[Runtime]:
    from validator.runtime import Runtime, load_settings

    return Runtime.open(load_settings(config), create=create)


def passphrase(prompt: str, *, twice: bool = False) -> str:
    given = os.environ.get("CANTON_MANDATE_PASSPHRASE")
    return given or str(typer.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


def signer(key: Path) -> Key | CommandSigner:
    from validator.wallet import load_key

    if not os.path.lexists(key):
        fail(f"{key}: cannot read it: No such file or directory", advice=NO_KEY)
    return load_key(key, lambda: passphrase(f"Passphrase of {key}"))


def client(validator: str, key: Path) -> ValidatorClient:
    from validator.wallet import ValidatorClient

    return ValidatorClient(validator, signer(key), ca_file=ca_file())


def ca_file() -> Path | None:
    path = os.environ.get("CANTON_MANDATE_CA_FILE")
    return Path(path) if path else None


def ledger_settings(address: str | None) -> LedgerSettings:
    from validator.ledger.settings import parse_address
    from validator.runtime.settings import ledger_from_environment

    if not address and "CANTON_MANDATE_LEDGER__ADDRESS" not in os.environ:
        address = discovery.ledger_address()
    return ledger_from_environment(address and option("--ledger", parse_address, address))


def connection(address: str | None) -> Ledger:
    from validator.ledger import Ledger

    return Ledger(ledger_settings(address))


def option(name: str, parse: Callable[[str], T], text: str) -> T:
    from validator.files import naming

    with naming(name):
        return parse(text)


def validated(model: type[M], **values: object) -> M:
    from pydantic import ValidationError

    from validator.files import first_fault

    try:
        return model.model_validate(values)
    except ValidationError as error:
        fail(": ".join(first_fault(error, model)))


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))
