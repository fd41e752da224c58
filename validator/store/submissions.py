"""Transactions of external parties, from the request for one until the ledger shows it."""

import json
from dataclasses import dataclass, field, fields
from enum import StrEnum

from validator.mandates.times import DAY
from validator.store.database import Database, Row, Table
from validator.store.rows import Rows

_PAGE = 1000
_COLUMNS = """id TEXT, party TEXT, kind TEXT, is_open INTEGER, created_at BIGINT, deadline BIGINT,
    lapses_at BIGINT, possibly_signed INTEGER, progress TEXT"""


class Kind(StrEnum):
    PAYMENT = "payment"
    """A transfer that we judge. Its instruction has the same id."""
    PAYLOAD = "payload"
    """A payment that is handed to the agent with our signature, for someone else to execute."""
    GATED = "gated"
    """A transfer of a token that will itself wait for our verdict."""
    SELF = "self"
    """A merge or a split."""
    ACCEPT = "accept"
    REJECT = "reject"
    WITHDRAW = "withdraw"

    @property
    def is_judged(self) -> bool:
        return self in (Kind.PAYMENT, Kind.PAYLOAD)


@dataclass(slots=True, kw_only=True)
class Submission:
    id: str
    party: str
    kind: Kind
    is_open: bool = True
    created_at: int
    deadline: int
    """No transaction that is prepared for it can be executed after this."""
    lapses_at: int
    """When it is given up, unless we may have signed it."""
    possibly_signed: bool = False
    receiver: str = ""
    amount: int = 0
    """The amount in units of the ledger's ten decimal places."""
    execute_before: int = 0
    offer: str | None = None
    may_have_inputs: bool = True
    """Whether it may be given inputs. A payment may have inputs only once it has been certified."""
    inputs: list[str] = field(default_factory=list)
    hash: str | None = None
    scheme: int = 0
    """This field and the one before it describe the latest prepared transaction."""
    is_direct: bool = False
    needs_cosignature: bool = False
    signatures: dict[str, str] = field(default_factory=dict)
    """The signatures by public key, in hex. Ours is among them only for a payload."""
    failures: int = 0
    error: str | None = None
    update_id: str | None = None

    @property
    def lacks_inputs(self) -> bool:
        return self.is_open and self.may_have_inputs and not self.offer and not self.inputs

    @property
    def awaits_verdict(self) -> bool:
        return self.is_open and not self.may_have_inputs and not self.failures

    @property
    def awaits_cosignature(self) -> bool:
        return self.is_open and bool(self.hash) and self.needs_cosignature and not self.signatures


_NAMES = [each.name for each in fields(Submission)]


class Submissions(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._rows = Rows(database, "submissions", _COLUMNS)
        self._contents = Rows(database, "submission_contents", "id TEXT, meta TEXT, prepared BYTEA")

    def get(self, id: str) -> Submission | None:
        return _submission(row) if (row := self._rows.get(id)) else None

    def save(self, each: Submission) -> None:
        progress = json.dumps({name: getattr(each, name) for name in _NAMES[8:]})
        times = each.created_at, each.deadline, each.lapses_at
        head = each.id, each.party, each.kind.value, int(each.is_open)
        self._rows.put((*head, *times, int(each.possibly_signed), progress))
        if not each.is_open:
            self._contents.delete(each.id)

    def delete(self, id: str) -> None:
        self._rows.delete(id)
        self._contents.delete(id)

    def contents(self, id: str) -> tuple[dict[str, str], bytes]:
        """A transfer's whole meta, and the latest prepared transaction."""
        row = self._contents.get(id)
        return (json.loads(row[1]), bytes(row[2])) if row else ({}, b"")

    def put_contents(self, id: str, meta: dict[str, str], prepared: bytes = b"") -> None:
        self._contents.put((id, json.dumps(meta), prepared))

    def open_of(self, party: str) -> list[Submission]:
        """Return the party's open submissions, oldest first."""
        return self._select("party = ? AND is_open = 1 ORDER BY created_at, id", party)

    def count(self, party: str, kind: Kind, now: int) -> tuple[int, int]:
        """How many of a kind are open, and how many that are kept began in the last day."""
        sql = """SELECT SUM(is_open), COUNT(*) FROM submissions
            WHERE party = ? AND kind = ? AND created_at > ?"""
        open, recent = self._db.one(sql, party, kind.value, now - DAY)
        return int(open or 0), int(recent)

    def unjudged(self) -> list[Submission]:
        """Return the open submissions that have no instruction."""
        judged = f"'{Kind.PAYMENT}', '{Kind.PAYLOAD}'"
        return self._select(f"is_open = 1 AND kind NOT IN ({judged}) LIMIT {_PAGE}")

    def lapsing_by(self, instant: int) -> list[Submission]:
        return self._select(
            f"is_open = 1 AND lapses_at <= ? ORDER BY lapses_at LIMIT {_PAGE}", instant
        )

    def forget_old(self, now: int) -> None:
        self._db.execute("DELETE FROM submissions WHERE is_open = 0 AND lapses_at < ?", now - DAY)
        self._rows.forget()

    def _select(self, where: str, *parameters: object) -> list[Submission]:
        return [_submission(row) for row in self._rows.select(where, *parameters)]


def _submission(row: Row) -> Submission:
    columns = dict(zip(_NAMES[:8], row, strict=False))
    columns |= {"kind": Kind(row[2]), "is_open": bool(row[3]), "possibly_signed": bool(row[7])}
    return Submission(**columns, **json.loads(row[8]))
