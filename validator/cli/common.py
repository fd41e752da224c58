"""What commands share: options, safe printing, and turning errors into one line."""

from __future__ import annotations

import sys
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, TypeVar

import typer

if TYPE_CHECKING:
    from resolvers import Resolver
    from validator.certifier import Settings
    from validator.ledger import Ledger
    from validator.store import Store

T = TypeVar("T")

REFUSED = 1
"""The exit status when the answer is no."""
BROKEN = 2
"""The exit status when there is no answer."""

Config = Annotated[
    Path,
    typer.Option(metavar="FILE", envvar="CANTON_MANDATE_CONFIG", help="The validator's settings."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]


def printable(text: object) -> str:
    """Other people's text, without the line breaks and escapes that could rewrite a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(text: object = "", **style: Any) -> None:
    typer.secho(printable(text), **style)


def warn(text: object) -> None:
    say(f"warning: {text}", err=True, fg="yellow")


def fail(text: object, status: int = BROKEN) -> NoReturn:
    say(f"error: {text}", err=True)
    sys.exit(status)


@contextmanager
def reported() -> Iterator[None]:
    """Errors that a user can act on end the command with one line. Bugs keep their traceback."""
    try:
        yield
    except Exception as error:
        from resolvers import Unavailable, Unresolvable
        from validator.certifier import HistoryError, SettingsError
        from validator.certifier.enrol import EnrolmentError
        from validator.ledger import LedgerError
        from validator.mandates import Malformed
        from validator.store import StoreError
        from validator.wallet import WalletError

        if isinstance(error, EnrolmentError | Unresolvable | WalletError):
            fail(error, REFUSED)
        broken = (
            HistoryError,
            LedgerError,
            Malformed,
            SettingsError,
            StoreError,
            Unavailable,
            OSError,
        )
        if isinstance(error, broken):
            fail(error)
        raise


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    import asyncio

    with reported():
        return asyncio.run(coroutine)


async def until_stopped(coroutine: Coroutine[Any, Any, object]) -> None:
    """Run until SIGTERM or Ctrl-C, and let it clean up."""
    import asyncio
    import signal

    task = asyncio.create_task(coroutine)

    def stop() -> None:
        if not task.cancelling():  # A second signal must not cut the clean-up short.
            task.cancel()

    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop)
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


def settings_from(config: Path) -> Settings:
    from validator.certifier import load_settings

    with reported():
        return load_settings(config)


@asynccontextmanager
async def connected(settings: Settings) -> AsyncIterator[tuple[Ledger, Store, Resolver]]:
    from resolvers import Resolver
    from validator.ledger import Ledger
    from validator.store import Store

    with Store(settings.store.url) as store:
        async with Ledger(settings.ledger) as ledger, Resolver(settings.resolvers) as resolver:
            yield ledger, store, resolver
