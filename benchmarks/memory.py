"""The daemon's memory, with a real store.

The simulator would need gigabytes for so many payments, so a feed that keeps nothing stands in for
the ledger and the resolvers. gRPC's own buffers are therefore not in these figures.
"""

import asyncio
import logging
import multiprocessing
import resource
import secrets
import sys
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.scene import NAMESPACE, NOW, Agent, Figure, settings_for
from resolvers import Document, Resolver, Unavailable
from resolvers.concurrency import first
from validator.certifier import Certifier
from validator.ledger import Ledger
from validator.ledger.decisions import Decision
from validator.ledger.standard import v2
from validator.ledger.update_details import Details
from validator.ledger.updates import Consumed, Result, Update
from validator.ledger.views import Created
from validator.mandates import Timestamp
from validator.mandates.meta import PREFIX
from validator.runtime import Runtime
from validator.runtime.runtime import ease_garbage_collection
from validator.wallet import Key

_ADMIN = f"registry::{NAMESPACE}"
_NOW = Timestamp.at(NOW).instant
_LIMIT_MB = 300
_UNDER_WAY = 2000


def _peak_megabytes() -> float:
    # On Linux, `ru_maxrss` starts at the peak of the process that started this one.
    with suppress(OSError):
        return (
            int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
            * 1024
            / 1e6
        )
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


class _Feed(Ledger, Resolver):
    def __init__(self, runtime: Runtime, total: int, *, is_down: bool) -> None:
        self.settings, self.tokens = runtime.ledger.settings, runtime.ledger.tokens
        self._resolver, self._total, self._is_down = runtime.resolver, total, is_down
        self.agents = [Agent(_ADMIN, Key.generate()) for _ in range(100)]
        self.progress = 0
        self._bundles: dict[str, bytes] = {}
        self._certified: asyncio.Queue[list[Consumed]] = asyncio.Queue()

    async def participant_id(self) -> str:
        return f"feed::{NAMESPACE}"

    async def end(self) -> int:
        return 0

    pruned_up_to = end

    async def uploaded(self, interfaces: Any) -> Any:
        return list(interfaces)

    async def updates(self, *_: Any) -> AsyncIterator[Update]:  # type: ignore[override]
        offsets, made = count(1), 0
        while True:
            events: list[Any]
            if made < self._total and (self._is_down or made - self.progress < _UNDER_WAY):
                events = [self._start(self.agents[made % 100])]
                made += 1
            else:
                events = await self._certified.get()
                self.progress += len(events)
            yield Update(offset := next(offsets), _NOW + offset, "update", tuple(events))

    def _start(self, agent: Agent) -> Created:
        transfer, bundle = agent.payment()
        self._bundles[transfer.meta[f"{PREFIX}mandate_uri"]] = b"" if self._is_down else bundle
        id, interface = secrets.token_hex(69), v2.TRANSFER_INSTRUCTION
        return Created(contract_id=id, interface=interface, transfer=transfer, at_gate=True)

    async def submit(self, party: str, commands: Any, *_: Any) -> None:
        def paid(exercise: Any) -> Consumed:
            extra_args = exercise["choice_argument"]["record"]["fields"][1]["value"]
            meta = extra_args["record"]["fields"][1]
            entries = meta["value"]["record"]["fields"][0]["value"]["text_map"]["entries"]
            [verdict] = (e["value"]["text"] for e in entries if e["key"].endswith("/verdict"))
            return Consumed(
                contract_id=exercise["contract_id"],
                result=Result.PAID,
                actors=frozenset([party]),
                decision=Decision(certify=True, verdict=verdict),
            )

        self._certified.put_nowait([paid(each["exercise"]) for each in commands])

    def cached(self, did: str) -> Document | None:
        return self._resolver.cached(did)

    async def resolve(self, did: str, **options: Any) -> Document:
        return await self._resolver.resolve(did, **options)

    async def fetch(self, uri: str, **_: Any) -> bytes:
        bundle = self._bundles.pop(uri, None)
        if bundle:
            return bundle
        self.progress += bundle is not None
        raise Unavailable("the host is down")


async def _run(path: Path, total: int, is_down: bool) -> list[float]:
    """The peak at each quarter of the way."""
    async with Runtime.open(settings_for(_ADMIN, f"sqlite:///{path}")) as real:
        feed, peaks = _Feed(real, total, is_down=is_down), []
        runtime = Runtime(real.settings, feed, real.store, feed)
        for agent in feed.agents:
            with runtime.store.transaction() as tx:
                tx.enrolments.put(agent.enrolment)

        async def measure() -> None:
            for quarter in range(1, 5):
                while feed.progress < total * quarter // 4:
                    await asyncio.sleep(0.2)
                peaks.append(_peak_megabytes())
                print(f"  {feed.progress:,}: {peaks[-1]:.0f} MB", file=sys.stderr, flush=True)

        async def now() -> int:
            return _NOW

        with (
            patch("validator.certifier.follow.read_update", lambda update: update),
            patch("validator.certifier.follow.read_details", lambda _: Details()),
            patch.object(runtime.clock, "now", now),
        ):
            await first(Certifier(runtime).run(), measure())
    return peaks


def _peaks(path: Path, total: int, is_down: bool) -> list[float]:
    logging.disable(logging.WARNING)
    ease_garbage_collection()
    return asyncio.run(_run(path, total, is_down))


def memory(folder: Path, total: int, *, is_down: bool) -> Iterator[Figure]:
    """If `is_down`, the bundles' host is, and so every payment waits."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        peaks = fresh.submit(_peaks, folder / f"{is_down}.db", total, is_down).result()
    what = f"Memory with {total:,} waiting" if is_down else f"Memory after {total:,} verdicts"
    measured = {f"MB at {quarter}/4": peak for quarter, peak in enumerate(peaks, 1)}
    is_met = peaks[-1] < _LIMIT_MB and (is_down or peaks[-1] < 1.05 * peaks[1])
    target = f"under {_LIMIT_MB}" + ("" if is_down else ", flat")
    yield Figure(what, peaks[-1], "MB", target, is_met, measured)
