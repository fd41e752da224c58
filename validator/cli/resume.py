"""Telling the user how to go on safely with a payment that was interrupted or is undecided."""

import asyncio
import shlex
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from validator.cli.common import UNDECIDED, say
from validator.wallet import OutcomeUnknown


class ResumeCommand:
    """A command line that works from any folder. Each keyword becomes a flag."""

    def __init__(self, arguments: list[str], **options: list[Path] | Path | str | bool | None):
        self._words = ["canton-mandate", *arguments]
        for name, given in options.items():
            for value in filter(None, given if isinstance(given, list) else [given]):
                self._words.append(f"--{name.replace('_', '-')}")
                if not isinstance(value, bool):
                    self._words.append(str(value.absolute() if isinstance(value, Path) else value))

    @contextmanager
    def shown_if_undecided(self) -> Iterator[None]:
        """Print the command if the block is interrupted, or ends without a result."""
        if (
            task := asyncio.current_task()
        ) and threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                if signal.getsignal(number) is not signal.SIG_IGN:
                    asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            yield
            return
        except asyncio.CancelledError:
            say("Interrupted. The payment may have been sent.", err=True)
        except OutcomeUnknown as error:
            say(f"error: {error}", err=True)
        except typer.Exit as ending:
            if ending.exit_code != UNDECIDED:
                raise
        say("Run this command to resume. It cannot pay twice.", err=True)
        say(f"  {shlex.join(self._words)}", err=True)
        raise typer.Exit(UNDECIDED)
