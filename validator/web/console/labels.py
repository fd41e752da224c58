"""The names that the console shows: the operator's merchants, and those in `names_file`."""

import logging
from pathlib import Path

from validator.mandates import Malformed
from validator.names import Identity, Names
from validator.runtime import Settings

log = logging.getLogger(__name__)


class Labels(Names):
    """Names with an index, since one page asks for hundreds."""

    def __init__(self, merchants: dict[str, str], from_file: Names) -> None:
        super().__init__(from_file.identities)
        for name, party in merchants.items():
            # Grants go by the operator's names for merchants, so the file cannot redirect one.
            if name not in self.identities or self.identities[name].party != party:
                self.identities[name] = Identity(party=party)
        named = self.identities.items()
        self._index = {id: name for name, each in named for id in (each.did, each.party) if id}

    def of(self, identifier: str | None) -> str | None:
        return self._index.get(identifier or "")

    def find(self, text: str) -> Identity | None:
        return self.identities.get(text) or self.identities.get(text.lower())


class LabelSource:
    """Reads the file again when it changes, and keeps the last good names while it is broken."""

    def __init__(self, settings: Settings) -> None:
        self._path, self._merchants = settings.names_file, dict(settings.registry.merchants)
        self._labels = Labels(self._merchants, Names())
        self._stamp: tuple[int, ...] | None = None
        self.fault: str | None = None

    def current(self) -> Labels:
        if self._path and (stamp := _stamp(self._path)) != self._stamp:
            self._stamp = stamp
            try:
                self._labels, self.fault = Labels(self._merchants, Names.read(self._path)), None
            except (Malformed, OSError) as error:
                self.fault = str(error)
                log.warning("names_file cannot be read, so correct it: %s", error)
        return self._labels


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
