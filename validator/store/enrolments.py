"""Which party and which controller each DID has."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from validator.mandates import Instrument
from validator.mandates.dids import alias_key
from validator.rules import Enrolment, Requirement
from validator.store.database import Database, Row, Table
from validator.store.position import Facts
from validator.store.rows import Rows

_TERMS = "controller TEXT, admin TEXT, instrument TEXT, requires TEXT"
_SELECT = "SELECT did, party, controller, admin, instrument, requires FROM enrolments"


class Enrolments(Table):
    def __init__(self, database: Database, facts: Facts) -> None:
        super().__init__(database)
        self._facts = facts
        self._by_did = Rows(database, "enrolments", f"did TEXT, party TEXT, {_TERMS}")
        self._by_party = Rows(database, "enrolments", f"party TEXT, did TEXT, {_TERMS}")

    def put(self, enrolment: Enrolment) -> None:
        instrument = enrolment.instrument
        self._db.defer("DELETE FROM enrolments WHERE did = ?", enrolment.did)
        self._db.defer("DELETE FROM applications WHERE did = ?", enrolment.did)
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
        self._by_did.forget()
        self._by_party.forget()
        self._facts.increment("enrolments")

    def want(self, *, dids: Iterable[str] = (), parties: Iterable[str] = ()) -> None:
        self._by_did.want(dids)
        self._by_party.want(parties)

    def of_dids(self, dids: Collection[str]) -> list[Enrolment]:
        self._by_did.want(dids)
        return [_enrolment(row) for did in sorted(set(dids)) if (row := self._by_did.get(did))]

    def of_party(self, party: str) -> Enrolment | None:
        row = self._by_party.get(party)
        return _enrolment((row[1], row[0], *row[2:])) if row else None

    def of_identity(self, did: str) -> Enrolment | None:
        """The enrolment of this DID, or of another way to write it."""
        return next(iter(self._select("WHERE alias = ?", alias_key(did))), None)

    def is_controller(self, did: str) -> bool:
        return bool(self._select("WHERE controller = ? LIMIT 1", did))

    def agents_of(self, controller: str) -> set[str]:
        """Return the controller's agents, including those whose enrolment is not finished."""
        sql = """SELECT did FROM enrolments WHERE controller = ?
            UNION SELECT did FROM applications WHERE owner = ?"""
        return {did for (did,) in self._db.all(sql, controller, controller)}

    def note_application(self, did: str, owner: str) -> None:
        sql = "INSERT INTO applications VALUES (?, ?) ON CONFLICT DO NOTHING"
        self._db.execute(sql, owner, did)

    def any(self) -> bool:
        return bool(self._select("LIMIT 1"))

    def all(self) -> list[Enrolment]:
        return self._select("ORDER BY did")

    def page(self, after: str, containing: str, count: int) -> list[Enrolment]:
        # This avoids LIKE, in which a DID's own % would be a wildcard.
        names = "did || ' ' || party"
        where = f"WHERE did > ? AND (? = '' OR REPLACE({names}, ?, '') <> {names})"
        return self._select(f"{where} ORDER BY did LIMIT {count}", after, containing, containing)

    def of_parties(self, parties: Collection[str]) -> dict[str, Enrolment]:
        self._by_party.want(parties)
        return {party: each for party in parties if (each := self.of_party(party))}

    def _select(self, where: str, *parameters: str) -> list[Enrolment]:
        return [_enrolment(row) for row in self._db.all(f"{_SELECT} {where}", *parameters)]


@lru_cache(maxsize=1024)
def _enrolment(row: Row) -> Enrolment:
    did, party, controller, admin, instrument, requires = row
    return Enrolment(
        did=did,
        party=party,
        controller=controller,
        instrument=Instrument(admin, instrument) if admin else None,
        requires=frozenset(map(Requirement, requires.split())),
    )
