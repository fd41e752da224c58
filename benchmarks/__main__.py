"""Measure the validator beside its baselines. A missed target is reported, and is no error."""

import argparse
import asyncio
import json
import os
import platform
import sys
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import asdict
from pathlib import Path

from benchmarks import console, end_to_end, memory, paying, postgresql, proofs, signer, verdicts
from benchmarks.scene import Figure

_DEFAULT = [
    *("rules", "history", "rates", "finality", "delay", "postgresql", "signer"),
    *("waiting", "verdicts", "x402", "console", "stark"),
]


def _collect(figures: AsyncIterator[Figure]) -> list[Figure]:
    async def collect() -> list[Figure]:
        return [each async for each in figures]

    return asyncio.run(collect())


def _parts(options: argparse.Namespace, folder: Path) -> dict[str, Callable[[], Iterable[Figure]]]:
    def sized(full: int) -> int:
        return max(150, round(full * options.scale / 50) * 50)

    rounds = sized(1500) // 50
    return {
        "rules": lambda: verdicts.rules(rounds),
        "history": lambda: verdicts.history(folder, sized(1_000_000), rounds),
        "rates": lambda: _collect(end_to_end.rates(folder, sized(5000))),
        "finality": lambda: _collect(end_to_end.finality(folder, sized(10_000))),
        "postgresql": lambda: _collect(postgresql.on_own_server(folder, sized(3000))),
        "signer": lambda: _collect(signer.on_simulator(folder, sized(400))),
        "delay": lambda: _collect(end_to_end.delays(folder, sized(2000))),
        "waiting": lambda: memory.memory(folder, sized(100_000), is_down=True),
        "verdicts": lambda: memory.memory(folder, sized(options.verdicts), is_down=False),
        "x402": lambda: [
            *paying.messages(sized(6000)),
            *_collect(paying.added_delay(min(150, sized(6000) // 40))),
        ],
        "console": lambda: _collect(console.pages(folder, sized(1_000_000))),
        "stark": lambda: proofs.proofs(rounds),
        "given": lambda: _collect(postgresql.on_given_server(options.postgresql, sized(3000))),
        "traffic": lambda: _collect(end_to_end.traffic(folder, options.ledger)),
        "canton": lambda: _collect(
            end_to_end.on_canton(folder, sized(600), options.ledger, options.dar)
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=_DEFAULT, default=_DEFAULT)
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
    parser.add_argument("--scale", type=float, default=1, help="of every count")
    parser.add_argument("--verdicts", type=int, default=100_000, help="before memory is measured")
    parser.add_argument("--postgresql", metavar="URL", help="also on this empty database")
    parser.add_argument("--ledger", metavar="HOST:PORT", help="also on this Canton sandbox")
    parser.add_argument("--dar", type=Path, help="the reference token's, for --ledger")
    options = parser.parse_args()
    if options.ledger and not options.dar:
        parser.error("--ledger needs --dar")
    names = (
        options.only
        + ["given"] * bool(options.postgresql)
        + ["canton", "traffic"] * bool(options.ledger)
    )
    figures: list[Figure] = []
    # Not the system's temporary folder, which may be in memory and so make commits free.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as folder:
        for number, name in enumerate(names, 1):
            print(f"[{number}/{len(names)}] {name}", file=sys.stderr, flush=True)
            figures += _parts(options, Path(folder).absolute())[name]()
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    if options.json:
        print(json.dumps({"machine": machine, "figures": [*map(asdict, figures)]}, indent=1))
        return
    for each in figures:
        mark = {True: "met", False: "MISSED", None: ""}[each.is_met]
        measured = ", ".join(
            f"{value:.{0 if value >= 20 else 1}f} {name}" for name, value in each.measured.items()
        )
        value = f"{each.value:.{2 if each.unit in ('x', '') else 0}f} {each.unit}"
        print(f"{each.what:<58}{value:>8}  {each.target:<16}{mark:<8}{measured}")
    print(machine)


if __name__ == "__main__":
    main()
