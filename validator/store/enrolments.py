"""Which party and which controller each DID has."""

from collections.abc import Collection
from typing import Any

from validator.mandates import Instrument
from validator.mandates.dids import alias_key
from validator.rules import Enrolment, Requirement
from validator.store.database import Table, placeholders

_SELECT = "SELECT did, party, controller, admin, instrument, requires FROM enrolments"


class Enrolments(Table):
    def put(self, enrolment: Enrolment) -> None:
        instrument = enrolment.instrument
        self._db.execute("DELETE FROM enrolments WHERE did = ?", enrolment.did)
        self._db.execute(
            "INSERT INTO enrolments VALUES (?, ?, ?, ?, ?, ?, ?)",
            enrolment.did,
            alias_key(enrolment.did),
            enrolment.party,
            enrolment.controller,
            instrument and instrument.admin,
            instrument and instrument.id,
            " ".join(sorted(enrolment.requires)),
        )

    def of_dids(self, dids: Collection[str]) -> list[Enrolment]:
        where = f"WHERE did IN ({placeholders(len(dids))}) ORDER BY did"
        return self._select(where, *dids) if dids else []

    def of_party(self, party: str) -> Enrolment | None:
        return next(iter(self._select("WHERE party = ?", party)), None)

    def of_identity(self, did: str) -> Enrolment | None:
        """The enrolment of this DID, or of another way to write it."""
        return next(iter(self._select("WHERE alias = ?", alias_key(did))), None)

    def is_controller(self, did: str) -> bool:
        return bool(self._select("WHERE controller = ? LIMIT 1", did))

    def any(self) -> bool:
        return bool(self._select("LIMIT 1"))

    def all(self) -> list[Enrolment]:
        return self._select("ORDER BY did")

    def page(self, after: str, containing: str, count: int) -> list[Enrolment]:
        # Not LIKE, in which a DID's own % would be a wildcard.
        names = "did || ' ' || party"
        where = f"WHERE did > ? AND (? = '' OR REPLACE({names}, ?, '') <> {names})"
        return self._select(f"{where} ORDER BY did LIMIT {count}", after, containing, containing)

    def of_parties(self, parties: Collection[str]) -> dict[str, Enrolment]:
        where = f"WHERE party IN ({placeholders(len(parties))})"
        return {each.party: each for each in (self._select(where, *parties) if parties else ())}

    def _select(self, where: str, *parameters: str) -> list[Enrolment]:
        return [_enrolment(row) for row in self._db.all(f"{_SELECT} {where}", *parameters)]


def _enrolment(row: Any) -> Enrolment:
    did, party, controller, admin, instrument, requires = row
    return Enrolment(
        did=did,
        party=party,
        controller=controller,
        instrument=Instrument(admin, instrument) if admin else None,
        requires=frozenset(map(Requirement, requires.split())),
    )
