"""The paying calls that the client has had no final answer to, kept on disk across restarts.

Each is an empty file, named by a hash of the call and by the idempotency key that it was given.
The file is locked while its call runs. So an unlocked file is a call that was cancelled, undecided
or cut off by a crash, and the next identical call takes over its key.
"""

import fcntl
import json
import os
import time
import uuid
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

KEPT_SECONDS = 30 * 86_400


class OpenCall:
    def __init__(self, path: Path, lock: int, *, is_resumed: bool) -> None:
        self.is_resumed = is_resumed
        self.is_decided = False
        """Set once its answer says whether it has paid."""
        self._path = path
        self._lock: int | None = lock

    @property
    def idempotency_key(self) -> str:
        return self._path.suffix.removeprefix(".")

    def close(self) -> None:
        """The client has the answer. If that is final, an identical call is a new payment."""
        if self.is_decided and self._lock is not None:
            self._path.unlink(missing_ok=True)
        self._unlock()

    def abandon(self) -> None:
        """The client has not had the answer or has ignored it, so its next call must resume."""
        with suppress(OSError):
            if self._lock is None:
                self._path.touch(0o600)
        self._unlock()

    def _unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


class OpenCalls:
    """Several servers may share one folder. Raises `OSError` if it cannot be written."""

    def __init__(self, folder: Path, did: str) -> None:
        self._folder = folder / sha256(did.encode()).hexdigest()[:32]
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        self._folder.touch()
        for path in self._folder.iterdir():
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < time.time() - KEPT_SECONDS:
                    path.unlink()

    def open(self, tool: str, arguments: dict[str, Any]) -> OpenCall:
        name = sha256(json.dumps([tool, arguments], sort_keys=True).encode()).hexdigest()
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)  # Or another server could take a file as it is made.
            for path in sorted(self._folder.glob(f"{name}.*")):
                with suppress(BlockingIOError, FileNotFoundError):
                    return OpenCall(path, _lock(path, 0), is_resumed=True)
            path = self._folder / f"{name}.{uuid.uuid4()}"
            call = OpenCall(path, _lock(path, os.O_CREAT), is_resumed=False)
            os.fsync(folder)
            return call
        finally:
            os.close(folder)


def _lock(path: Path, flags: int) -> int:
    descriptor = os.open(path, os.O_RDWR | flags, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        path.stat()  # Its call may have been closed since it was opened.
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


class Delivery:
    """The fate of one request's answer, which the transport knows and the tool does not."""

    def __init__(self) -> None:
        self._calls: list[OpenCall] = []
        self._is_abandoned = False

    def attach(self, call: OpenCall) -> None:
        self._calls.append(call)
        if self._is_abandoned:
            call.abandon()

    def confirm(self) -> None:
        for call in self._calls:
            call.close()

    def abandon(self) -> None:
        """Only the first time counts, since a retry may have resumed and closed the call since."""
        if self._calls and not self._is_abandoned:
            self._calls[-1].abandon()
        self._is_abandoned = True
