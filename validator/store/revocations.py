"""The DIDs and roots under which nothing may be certified."""

from collections.abc import Collection

from validator.rules import Revocation
from validator.store.database import Table, placeholders
from validator.store.position import Facts

_OPERATOR = ""
_ALL = """(SELECT subject, signer, '' AS agent, permanent FROM revocations
    UNION ALL SELECT subject, signer, agent, 1 FROM inherited_revocations) AS every"""


class Revocations(Table):
    @property
    def revision(self) -> int:
        """Grows with each revocation, so that a daemon notices those made by another process."""
        return int(Facts(self._db).get("revocations") or 0)

    def add(self, revocation: Revocation, *, permanent: bool = True) -> bool:
        """Returns whether it is news. One that is not permanent never weakens one that is."""
        row = revocation.subject, revocation.signer or _OPERATOR
        if revocation.agent:
            sql = "INSERT INTO inherited_revocations VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
            changed = self._db.execute(sql, *row, revocation.agent)
        else:
            changed = self._db.execute(
                "INSERT INTO revocations VALUES (?, ?, ?) ON CONFLICT (subject, signer)"
                " DO UPDATE SET permanent = 1 WHERE excluded.permanent > revocations.permanent",
                *row,
                int(permanent),
            )
        if changed:
            Facts(self._db).set("revocations", str(self.revision + 1))
        return bool(changed)

    def inherit(self, signer: str, agent: str) -> None:
        """Make all that `signer` has revoked so far count for `agent`, whoever controls it."""
        self._db.execute(
            "INSERT INTO inherited_revocations SELECT subject, signer, ? FROM revocations"
            " WHERE signer = ? ON CONFLICT DO NOTHING",
            agent,
            signer,
        )

    def resume(self, subject: str) -> bool:
        """End the operator's suspension. Returns whether there was one."""
        sql = "DELETE FROM revocations WHERE subject = ? AND signer = ? AND permanent = 0"
        return bool(self._db.execute(sql, subject, _OPERATOR))

    def is_suspension(self, revocation: Revocation) -> bool:
        sql = "SELECT 1 FROM revocations WHERE subject = ? AND signer = ? AND permanent = 0"
        return bool(self._db.one(sql, revocation.subject, revocation.signer or _OPERATOR))

    def all(self) -> list[tuple[Revocation, bool]]:
        """Each with whether it is permanent."""
        rows = self._db.all(f"SELECT * FROM {_ALL} ORDER BY 1, 2, 3")
        return [(_revocation(*row), bool(permanent)) for *row, permanent in rows]

    def count_by(self, signer: str) -> int:
        return int(self._db.one("SELECT COUNT(*) FROM revocations WHERE signer = ?", signer)[0])

    def among(self, subjects: Collection[str]) -> frozenset[Revocation]:
        if not subjects:
            return frozenset()
        marks = placeholders(len(subjects))
        rows = self._db.all(
            f"SELECT subject, signer, agent FROM {_ALL} WHERE subject IN ({marks})", *subjects
        )
        return frozenset(_revocation(*row) for row in rows)


def _revocation(subject: str, signer: str, agent: str) -> Revocation:
    return Revocation(subject, signer or None, agent or None)
