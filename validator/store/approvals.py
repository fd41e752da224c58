"""Agents' requests for approval, and their owners' answers. No verdict reads them."""

from typing import Literal, NamedTuple

from validator.store.database import Table

TABLES = """
CREATE TABLE approvals (
    number BIGINT PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    agent TEXT NOT NULL,
    controller TEXT NOT NULL,
    terms TEXT NOT NULL,
    state TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    bundle TEXT
);
CREATE INDEX approvals_by_agent ON approvals (agent, expires_at);
CREATE INDEX approvals_by_controller ON approvals (controller, expires_at);
CREATE INDEX approvals_by_expiry ON approvals (expires_at)
"""


class Approval(NamedTuple):
    number: int
    """Each new request gets a higher one than any before it."""
    id: str
    agent: str
    controller: str
    terms: str
    """The JSON of `api.approvals.ApprovalTerms`."""
    state: Literal["pending", "approved", "declined"]
    expires_at: int
    bundle: str | None
    """The signed intent and cart, if the request is approved."""


class Approvals(Table):
    def add(self, id: str, agent: str, controller: str, terms: str, expires_at: int) -> Approval:
        number = self.last_number + 1
        added = Approval(number, id, agent, controller, terms, "pending", expires_at, None)
        self._db.execute("INSERT INTO approvals VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *added)
        return added

    @property
    def last_number(self) -> int:
        return int(self._db.one("SELECT MAX(number) FROM approvals")[0] or 0)

    def save_answer(self, approval: Approval) -> None:
        sql = "UPDATE approvals SET state = ?, expires_at = ?, bundle = ? WHERE id = ?"
        self._db.execute(sql, approval.state, approval.expires_at, approval.bundle, approval.id)

    def get(self, id: str) -> Approval | None:
        return next(iter(self._where("id = ?", id)), None)

    def of_agent(self, agent: str, now: int) -> list[Approval]:
        """Return the agent's requests that have not expired, the oldest first."""
        return self._where("agent = ? AND expires_at > ? ORDER BY number", agent, now)

    def pending_for(self, controller: str, now: int) -> list[Approval]:
        condition = "controller = ? AND state = 'pending' AND expires_at > ? ORDER BY number"
        return self._where(condition, controller, now)

    def since(self, number: int, count: int) -> list[Approval]:
        """The first `count` requests with a higher number, whatever has become of them."""
        return self._where("number > ? ORDER BY number LIMIT ?", number, count)

    def delete_expired(self, before: int) -> None:
        """Delete expired requests, except the newest row, from which the next number follows."""
        sql = "DELETE FROM approvals WHERE expires_at < ? AND number < ?"
        self._db.execute(sql, before, self.last_number)

    def _where(self, condition: str, *parameters: object) -> list[Approval]:
        rows = self._db.all(f"SELECT * FROM approvals WHERE {condition}", *parameters)
        return [Approval(*row) for row in rows]
