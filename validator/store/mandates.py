"""The delegations and intents that an authority signed, in brief, for reports.

No verdict reads them: a mandate that is no longer hosted must stop working.
"""

import json
from typing import Literal, NamedTuple

from validator.mandates import Delegation, Intent
from validator.store.database import FOR_EVER, Database, Table
from validator.store.rows import Inserts

_MAX_DESCRIPTION = 200
_COLUMNS = """principal TEXT, root TEXT, kind TEXT, ceiling TEXT, description TEXT,
    starts_at BIGINT, ends_at BIGINT"""


class Summary(NamedTuple):
    root: str
    kind: Literal["delegation", "intent"]
    ceiling: int | None
    """The limit for 24 hours or in total.

    It is unknown if we know the mandate only from the ledger.
    """
    description: str
    starts_at: int
    ends_at: int


class Mandates(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._signed = Inserts(
            database,
            "mandates",
            _COLUMNS,
            "(principal, root) DO UPDATE SET ceiling = excluded.ceiling,"
            " starts_at = excluded.starts_at, ends_at = excluded.ends_at"
            " WHERE mandates.ceiling IS NULL",
        )
        self._seen_on_ledger = Inserts(database, "mandates", _COLUMNS)

    def note(self, body: Delegation | Intent) -> None:
        if (key := (body.principal_did, body.root.hex())) in self._signed.changes:
            return
        ceiling = body.max_amount if isinstance(body, Intent) else body.max_daily_spend
        description = body.description if isinstance(body, Intent) else ""
        start = body.start.instant if body.start else -FOR_EVER
        end = body.end.instant if body.end else FOR_EVER
        text = json.dumps(description[:_MAX_DESCRIPTION])
        self._signed.put((*key, body.NAME, str(ceiling), text, start, end), key)

    def note_delegation(self, principal: str, root: bytes) -> None:
        """Record a delegation that the ledger shows in use, so that a new one can revoke it."""
        key = principal, root.hex()
        self._seen_on_ledger.put((*key, Delegation.NAME, None, '""', -FOR_EVER, FOR_EVER), key)

    def of_principal(self, did: str, kind: str, count: int = FOR_EVER) -> list[Summary]:
        """Return the principal's mandates, ending with the one that ends last."""
        rows = self._db.all(
            "SELECT root, kind, ceiling, description, starts_at, ends_at FROM mandates"
            " WHERE principal = ? AND kind = ? ORDER BY ends_at DESC, root LIMIT ?",
            did,
            kind,
            count,
        )
        return [
            Summary(root, kind, ceiling and int(ceiling), json.loads(description), *window)
            for root, kind, ceiling, description, *window in reversed(rows)
        ]

    def principals(self, root: str) -> list[str]:
        return [
            did for (did,) in self._db.all("SELECT principal FROM mandates WHERE root = ?", root)
        ]

    def keep_latest_intents(self, did: str, count: int) -> None:
        """Keep only the latest intents, since a DID with no controller can sign any number."""
        self._db.defer(
            "DELETE FROM mandates WHERE principal = ? AND kind = 'intent' AND root NOT IN"
            " (SELECT root FROM mandates WHERE principal = ? AND kind = 'intent'"
            " ORDER BY ends_at DESC, root LIMIT ?)",
            did,
            did,
            count,
        )
