"""Finding an owner's folder, and knowing whether `up` runs in it.

Every command looks for the folder, so this imports only the standard library.
"""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

NAME = ".canton-mandate"
VARIABLE = "CANTON_MANDATE_HOME"
START_SECONDS = 60

_LOCK = "up.lock"
_READY = "ready"
_PAUSE_SECONDS = 0.05
_LAUNCH_SECONDS = 3
"""How long a process that was launched a moment ago may need to take the lock."""


class HomeError(OSError):
    """The owner's folder cannot be used. The message says what to do."""


def find() -> Path | None:
    """The folder that the environment names, or else the nearest one at or above this one."""
    if named := os.environ.get(VARIABLE):
        candidates = [Path(named).absolute()]
    else:
        candidates = [each / NAME for each in (Path.cwd(), *Path.cwd().parents)]
    return next((_own(each) for each in candidates if each.is_dir()), None)


def find_soon() -> Path | None:
    """As `find`, allowing for an `up` that was launched just before this command."""

    def is_in_use() -> bool:
        # `up` makes the folder a moment before it takes the lock.
        folder = find()
        return bool(folder and (is_running(folder) or (folder / "settings.json").exists()))

    _within(_LAUNCH_SECONDS, is_in_use)
    return find()


def create() -> Path:
    """The folder that the environment names, or else one in the current folder."""
    folder = Path(os.environ.get(VARIABLE) or NAME).absolute()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    (_own(folder) / ".gitignore").write_text("*\n")  # It has keys.
    return folder


def _own(folder: Path) -> Path:
    """Whoever can write it chooses what names mean, and which validator is trusted."""
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise HomeError(
            f"{folder} must be yours and closed to others. If you made it, run `chmod 700` on it."
            f" Otherwise set {VARIABLE} to a folder of your own."
        )
    return folder


@contextmanager
def running(folder: Path) -> Iterator[Callable[[], None]]:
    """Mark `up` as starting, for as long as this process lives. It gives the call for "ready"."""
    with (folder / _LOCK).open("a+") as file:
        # Another command may be holding it for an instant, to look.
        if not _within(0.5, lambda: try_lock(file.fileno())):
            raise HomeError(f"`up` is already running for {folder}. Use that one, or stop it.")
        file.truncate(0)
        try:
            yield lambda: print(_READY, file=file, flush=True)
        finally:
            file.truncate(0)


def is_running(folder: Path) -> bool:
    try:
        with (folder / _LOCK).open() as file:
            return not try_lock(file.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def wait_while_starting(folder: Path) -> None:
    def has_started() -> bool:
        return not is_running(folder) or _READY in (folder / _LOCK).read_text()

    if not _within(START_SECONDS, has_started):
        raise HomeError(f"`up` has not started within {START_SECONDS} s. See what it has printed.")


def require_running(folder: Path) -> None:
    _within(_LAUNCH_SECONDS, lambda: is_running(folder))
    wait_while_starting(folder)
    if not is_running(folder):
        raise HomeError(f"the sandbox is not running. Run `canton-mandate up` in {folder.parent}.")


def try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(_PAUSE_SECONDS)
    return True
