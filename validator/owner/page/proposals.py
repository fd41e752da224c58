"""Changes that have been shown to the owner. Each is carried out as shown, and at most once."""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from cachetools import TTLCache
from starlette.exceptions import HTTPException

from validator.owner.page import errors

log = logging.getLogger(__name__)

KEPT_SECONDS = 30 * 60


@dataclass(frozen=True)
class Outcome:
    text: str
    is_done: bool = True


@dataclass(kw_only=True)
class Proposal:
    title: str
    sentences: Sequence[str]
    button: str
    carry_out: Callable[[], Awaitable[str]]
    """Returns what to tell the owner."""
    back: str
    """The page that it came from."""
    then: str
    """The page to show once it is done."""
    form: dict[str, str] = field(default_factory=dict)
    """What the owner typed, so that going back loses nothing."""
    is_final: bool = False
    task: asyncio.Task[Outcome] | None = None


class Proposals:
    """The proposals that have been shown.

    A forgotten proposal is refused, so a resent form cannot repeat a change.
    """

    def __init__(self) -> None:
        self._shown: TTLCache[str, Proposal] = TTLCache(256, KEPT_SECONDS)
        self._running: set[asyncio.Task[Outcome]] = set()

    def add(self, proposal: Proposal) -> str:
        self._shown[id := secrets.token_hex(16)] = proposal
        return id

    def form_of(self, id: str) -> dict[str, str]:
        return found.form if (found := self._shown.get(id)) else {}

    def get(self, id: str) -> Proposal:
        if not (found := self._shown.get(id)):
            raise HTTPException(410, "That form is too old. Check your agents, and start again.")
        return found

    def start(self, id: str) -> asyncio.Task[Outcome]:
        """Carry out a proposal.

        The work goes on if the browser disconnects, as it does at a second click.
        """
        if not (proposal := self.get(id)).task:
            self._shown[id] = proposal  # Its outcome is kept for the full time.
            proposal.task = asyncio.create_task(_outcome_of(proposal))
            self._running.add(proposal.task)
            proposal.task.add_done_callback(self._running.discard)
        return proposal.task

    async def close(self) -> None:
        """Cancel the running changes.

        Each is safe to interrupt, and repeating it finishes the job.
        """
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)


async def _outcome_of(proposal: Proposal) -> Outcome:
    try:
        return Outcome(await proposal.carry_out())
    except errors.EXPECTED as error:
        return Outcome(errors.explain(error).text, is_done=False)
    except Exception:
        log.exception("a change from the owner's page failed")
        return Outcome("Something went wrong, and your terminal has the details.", is_done=False)
