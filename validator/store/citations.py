"""The grants and handed-in bundles that instructions cite, which must not be purged under them."""

import re
from collections.abc import Mapping

from validator.mandates.meta import GRANT, PREFIX
from validator.store.database import Table

_CITABLE = re.compile(r"[0-9a-f]{64}|ipfs://[a-z0-9]{59}")


class Citations(Table):
    def add(self, instruction: str, meta: Mapping[str, str]) -> None:
        for name in meta.get(GRANT, ""), meta.get(f"{PREFIX}mandate_uri", ""):
            if _CITABLE.fullmatch(name):
                sql = "INSERT INTO citations VALUES (?, ?) ON CONFLICT DO NOTHING"
                self._db.execute(sql, name, instruction)
