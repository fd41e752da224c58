"""The delegations and intents that payments were certified under, for reports.

No verdict reads them: a mandate that is no longer hosted must stop working.
"""

import json

from validator.mandates import Delegation, Intent
from validator.store.database import Table


class Mandates(Table):
    def note(self, body: Delegation | Intent) -> None:
        self._db.execute(
            "INSERT INTO mandates VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING",
            body.principal_did,
            body.root.hex(),
            body.NAME,
            json.dumps(body.to_json()),
        )

    def of_principal(self, did: str) -> list[Delegation | Intent]:
        rows = self._db.all("SELECT kind, body FROM mandates WHERE principal = ?", did)
        return [
            (Delegation if kind == Delegation.NAME else Intent).from_json(json.loads(body))
            for kind, body in rows
        ]
