"""Moving old, finished payments out of the store, into an archive."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from validator.mandates import Timestamp
from validator.mandates.times import DAY
from validator.runtime.actors import local_user
from validator.runtime.errors import AFTER_A_RESTORE
from validator.store import Store, StoreError, Transaction
from validator.store.archive_file import ArchiveFile
from validator.store.archives import Page

RETRY_PERIOD = 30 * DAY
"""A payment that may be retried is never archived sooner than this after its end."""


class Archived(NamedTuple):
    moved: int
    kept_for_retries: int


async def archive(store: Store, path: Path, before: int) -> Archived:
    """Move what ended before an instant.

    A page is durable in the archive before it leaves the store, so an interruption loses nothing.
    """
    now = await store.read(lambda tx: tx.position.record_time)
    if await store.read(lambda tx: tx.position.hold):
        raise StoreError(f"the store is on hold after a restore. {AFTER_A_RESTORE}")
    with ExitStack() as stack:
        file = None
        last, moved, kept = b"", 0, 0
        while ended := await store.read(partial(_ended_after, last)):
            last = ended[-1][0]
            old = [(id, at, may_be_retried) for id, at, may_be_retried in ended if at < before]
            ids = [id for id, at, retried in old if not retried or at <= now - RETRY_PERIOD]
            # The file is created only when there is something to move, since `audit` will then
            # require it.
            if ids and not file:
                file = stack.enter_context(ArchiveFile(path, create=True))
                await store.run(partial(_note, file.id, path.resolve(), before))
            if ids and file:
                page = await store.run_low_priority(partial(_read, ids))
                await file.run(partial(_write, page))
                await store.run_low_priority(partial(_remove, page))
            moved, kept = moved + len(ids), kept + len(old) - len(ids)
    return Archived(moved, kept)


def _note(id: str, path: Path, before: int, tx: Transaction) -> None:
    tx.archives.note(id, str(path))
    tx.changes.add(local_user(), "archived to", str(path), f"ended before {Timestamp.at(before)}")


def _ended_after(id: bytes, tx: Transaction) -> list[tuple[bytes, int, bool]]:
    return tx.archives.ended_after(id)


def _read(ids: list[bytes], tx: Transaction) -> Page:
    return tx.archives.read(ids)


def _write(page: Page, tx: Transaction) -> None:
    tx.archives.write(page)


def _remove(page: Page, tx: Transaction) -> None:
    tx.archives.remove(page)
