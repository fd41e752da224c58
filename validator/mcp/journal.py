"""The payments that this agent has made through the server, with their receipts."""

import json
import logging
import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from validator.mandates import Timestamp
from validator.mcp.refusals import Json

log = logging.getLogger(__name__)

MAX_PAYMENTS = 1000


class Journal:
    """One file for each payment, so that several servers can share the folder."""

    def __init__(self, folder: Path, did: str) -> None:
        self._folder = folder / f"{sha256(did.encode()).hexdigest()[:32]}-payments"
        self._folder.mkdir(0o700, parents=True, exist_ok=True)

    def note(self, payment_id: str, **details: str | None) -> None:
        """The payment has been made, so a full disk must not turn its answer into a refusal."""
        path = self._folder / f"{sha256(payment_id.encode()).hexdigest()}.json"
        known = _read(path) or {"at": Timestamp.at(time.time_ns() // 1000).text}
        entry = known | {"payment_id": payment_id} | {k: v for k, v in details.items() if v}
        try:
            (new := path.with_suffix(".new")).write_text(json.dumps(entry))
            new.replace(path)
            for old in self._newest_first()[MAX_PAYMENTS:]:
                old.unlink(missing_ok=True)
        except OSError as error:
            log.warning("cannot note the payment %s: %s", payment_id, error)

    def recent(self, count: int) -> list[Json]:
        return [each for each in map(_read, self._newest_first()[:count]) if each]

    def receipt(self, payment_hash: str) -> str | None:
        found = (each for each in self.recent(MAX_PAYMENTS) if "receipt" in each)
        return next((e["receipt"] for e in found if e["payment_hash"] == payment_hash), None)

    def _newest_first(self) -> list[Path]:
        def changed_at(path: Path) -> int:
            with suppress(FileNotFoundError):
                return path.stat().st_mtime_ns
            return 0

        return sorted(self._folder.glob("*.json"), key=changed_at, reverse=True)


def _read(path: Path) -> Json:
    with suppress(OSError, ValueError):
        if isinstance(entry := json.loads(path.read_bytes()), dict):
            return entry
    return {}
