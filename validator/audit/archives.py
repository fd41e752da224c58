"""The whole history: the store, and the archives that parts of it were moved to."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from validator.runtime.errors import Unknown
from validator.store import Store, StoreError, Transaction
from validator.store.archive_file import ArchiveFile

T = TypeVar("T")


class WholeHistory(NamedTuple):
    store: Store
    archives: list[ArchiveFile]
    missing: list[str]
    """Where those archives were written that are no longer there, or cannot be read."""

    @property
    def gap(self) -> str | None:
        if not self.missing:
            return None
        return (
            f"part of the history was archived to {', '.join(self.missing)}, and cannot be read"
            " there: give its new place with --archive"
        )

    def require_complete(self) -> None:
        if self.gap:
            raise StoreError(self.gap)

    async def find(self, look_up: Callable[[Transaction], T]) -> list[T]:
        """From each part in which `look_up` does not raise `Unknown`, the store first."""
        found, unknown = [], Unknown()
        for part in self.store, *self.archives:
            try:
                found.append(await part.run(look_up))
            except Unknown as error:
                unknown = error
        if not found:
            self.require_complete()
            raise unknown
        return found


@asynccontextmanager
async def whole_history(store: Store, given: Sequence[Path]) -> AsyncIterator[WholeHistory]:
    """Opens the archives that are `given`, and the store's others where they were written."""
    known = await store.read(lambda tx: tx.archives.all())
    with ExitStack() as stack:
        files = {each.id: each for each in map(stack.enter_context, map(ArchiveFile, given))}
        for path in [path for id, path in known.items() if id not in files]:
            with suppress(StoreError):
                file = stack.enter_context(ArchiveFile(Path(path)))
                files.setdefault(file.id, file)
        missing = [path for id, path in known.items() if id not in files]
        yield WholeHistory(store, list(files.values()), missing)
