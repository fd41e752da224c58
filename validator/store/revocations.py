"""The DIDs and roots under which nothing may be certified."""

from collections.abc import Collection, Iterable

from validator.rules import Revocation
from validator.store.database import Database, Row, Table
from validator.store.position import Facts

_OPERATOR = ""
_ALL = """(SELECT subject, signer, '' AS agent, permanent FROM revocations
    UNION ALL SELECT subject, signer, agent, 1 FROM inherited_revocations) AS every"""


class Revocations(Table):
    def __init__(self, database: Database, facts: Facts) -> None:
        super().__init__(database)
        self._facts = facts

    @property
    def revision(self) -> int:
        """Grows with each change, so that a daemon notices those made by another process."""
        return self._facts.count("revocations")

    def add(self, revocation: Revocation, *, permanent: bool = True) -> bool:
        """Add a revocation, and return whether it changed anything.

        A suspension never replaces a permanent revocation.
        """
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
        return self._note(changed)

    def inherit(self, signer: str, agent: str) -> None:
        """Make all that `signer` has revoked so far count for `agent`, whoever controls it."""
        changed = self._db.execute(
            "INSERT INTO inherited_revocations SELECT subject, signer, ? FROM revocations"
            " WHERE signer = ? AND permanent = 1 ON CONFLICT DO NOTHING",
            agent,
            signer,
        )
        self._note(changed)

    def resume(self, subject: str, signer: str = _OPERATOR) -> bool:
        """End one signer's suspension, and no other's. Returns whether there was one."""
        sql = "DELETE FROM revocations WHERE subject = ? AND signer = ? AND permanent = 0"
        return self._note(self._db.execute(sql, subject, signer))

    def is_suspension(self, revocation: Revocation) -> bool:
        sql = "SELECT 1 FROM revocations WHERE subject = ? AND signer = ? AND permanent = 0"
        return bool(self._db.one(sql, revocation.subject, revocation.signer or _OPERATOR))

    def all(self) -> list[tuple[Revocation, bool]]:
        """Return every revocation, each with whether it is permanent."""
        rows = self._db.all(f"SELECT * FROM {_ALL} ORDER BY 1, 2, 3")
        return [(_revocation(*row), bool(permanent)) for *row, permanent in rows]

    def count_by(self, signer: str) -> int:
        return int(self._db.one("SELECT COUNT(*) FROM revocations WHERE signer = ?", signer)[0])

    def want(self, subjects: Iterable[str]) -> None:
        cache = self._db.caches.setdefault(self, {})
        if not (missing := list({each: None for each in subjects if each not in cache})):
            return

        def remember(rows: list[Row]) -> None:
            cache.update(dict.fromkeys(missing, ()))
            for row in rows:
                cache[row[0]] += (_revocation(*row),)

        sql = """SELECT subject, signer, '' FROM revocations WHERE subject IN ?
            UNION ALL SELECT subject, signer, agent FROM inherited_revocations WHERE subject IN ?"""
        self._db.prefetch(remember, sql, missing, missing)

    def among(self, subjects: Collection[str]) -> frozenset[Revocation]:
        cache = self._db.caches.setdefault(self, {})
        if any(subject not in cache for subject in subjects):
            self.want(subjects)
            self._db.flush()
        return frozenset(each for subject in subjects for each in cache[subject])

    def _note(self, changed: int) -> bool:
        if changed:
            self._db.caches.pop(self, None)
            self._facts.increment("revocations")
        return bool(changed)


def _revocation(subject: str, signer: str, agent: str) -> Revocation:
    return Revocation(subject, signer or None, agent or None)
