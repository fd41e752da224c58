"""Time and chance that a seed controls."""

import asyncio
import random
import selectors
import uuid
from contextlib import ExitStack
from unittest.mock import patch

_EPOCH_SECONDS = 1_800_000_000
_MAX_TURNS = 100_000


class _Selector(selectors.SelectSelector):
    now, turns = 1000.0, 0

    def select(self, timeout):
        self.turns += 1
        if timeout is None or self.turns > _MAX_TURNS:
            waiting = (task.get_stack()[-1] for task in asyncio.all_tasks() if task.get_stack())
            raise RuntimeError(
                f"the run does not end: {sorted({f.f_code.co_qualname for f in waiting})}"
            )
        self.now += timeout
        return []


class _Loop(asyncio.SelectorEventLoop):
    """When nothing is ready, its clock jumps to the next timer."""

    pause = staticmethod(lambda: 0)
    """How long it takes to reach a store's thread, or to come back."""

    async def run_in_executor(self, _, function, *arguments):
        await asyncio.sleep(self.pause())
        result = function(*arguments)
        await asyncio.sleep(self.pause())
        return result


def run(seed, main):
    """Run `main(chance)` to its end."""
    selector, chance, outer = _Selector(), random.Random(seed), random.getstate()
    replacements = {
        "time.monotonic": lambda: selector.now,
        "time.monotonic_ns": lambda: int(selector.now * 1e9),
        "time.time_ns": lambda: int(selector.now * 1e9) + _EPOCH_SECONDS * 10**9,
        "secrets.token_bytes": chance.randbytes,
        "secrets.randbelow": chance.randrange,
        "uuid.uuid4": lambda: uuid.UUID(bytes=chance.randbytes(16)),
    }
    with ExitStack() as stack:
        stack.callback(random.setstate, outer)
        random.seed(seed)
        for name, replacement in replacements.items():
            stack.enter_context(patch(name, replacement))
        runner = stack.enter_context(asyncio.Runner(loop_factory=lambda: _Loop(selector)))
        return runner.run(main(chance))
