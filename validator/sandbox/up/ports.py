"""Choosing the sandbox's ports, and keeping them from one start to the next."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Self

from validator.sandbox.hosting import free_port

HOST = "127.0.0.1"
PREFERRED = {"ledger": 6865, "API": 8202, "shop": 8203, "owner's page": 8204}

_NEIGHBOURS = range(0, 100, 10)


class Ports:
    """Each is held until its server starts, so that a sandbox that starts now takes others."""

    def __init__(self, recorded: Mapping[str, int | None], preferred: Mapping[str, int]) -> None:
        self._held: dict[str, socket.socket] = {}
        # Recorded ones come first, so that a part that has to move takes no other part's port.
        for part, port in recorded.items():
            if port:
                self._hold(part, port)
        for part in recorded:
            candidates = _candidates(preferred.get(part))
            while part not in self._held:
                self._hold(part, next(candidates))
        self.numbers: dict[str, int] = {p: held.getsockname()[1] for p, held in self._held.items()}
        self.moves = [
            f"Port {port} is in use, so the {part} has moved to port {self.numbers[part]}."
            for part, port in recorded.items()
            if port and port != self.numbers[part]
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for held in self._held.values():
            held.close()

    def address(self, part: str) -> str:
        return f"{HOST}:{self.numbers[part]}"

    def url(self, part: str) -> str:
        return f"http://{self.address(part)}"

    def release(self, part: str) -> int:
        """Call this just before the part's server listens."""
        self._held[part].close()
        return self.numbers[part]

    def _hold(self, part: str, port: int) -> None:
        with suppress(OSError, OverflowError):
            self._held[part] = socket.create_server((HOST, port))


def _candidates(preferred: int | None) -> Iterator[int]:
    near = [preferred + step for step in _NEIGHBOURS] if preferred else []
    return chain(near, iter(free_port, None))
