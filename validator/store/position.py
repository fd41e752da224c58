"""Which ledger the store follows, how far, and whether it may be trusted to certify."""

import secrets
from collections.abc import Iterable
from enum import StrEnum

from validator.mandates import Instrument
from validator.store.database import StoreError, Table


class Hold(StrEnum):
    """Why nothing is certified once the store is known to have lost something."""

    UNCONFIRMED = "unconfirmed"
    """The operator has yet to confirm the enrolments and revocations."""
    DRAINING = "draining"
    """Commands sent from the lost state may still land."""


class Facts(Table):
    def get(self, name: str) -> str | None:
        row = self._db.one("SELECT value FROM facts WHERE name = ?", name)
        return str(row[0]) if row else None

    def set(self, name: str, value: str) -> None:
        self._db.execute(
            "INSERT INTO facts VALUES (?, ?)"
            " ON CONFLICT (name) DO UPDATE SET value = excluded.value",
            name,
            value,
        )


class Position(Table):
    @property
    def participant(self) -> str | None:
        return Facts(self._db).get("participant")

    @participant.setter
    def participant(self, participant: str) -> None:
        Facts(self._db).set("participant", participant)

    @property
    def hold(self) -> Hold | None:
        value = Facts(self._db).get("hold")
        return Hold(value) if value else None

    @hold.setter
    def hold(self, hold: Hold | None) -> None:
        Facts(self._db).set("hold", hold or "")
        if hold is Hold.UNCONFIRMED:
            Facts(self._db).set("hold_id", secrets.token_hex(8))

    @property
    def hold_id(self) -> str | None:
        """Tells one hold from the next, for a daemon that did not see the time between them."""
        return Facts(self._db).get("hold_id")

    @property
    def record_time(self) -> int:
        """The newest that the store has seen."""
        return int(Facts(self._db).get("record_time") or 0)

    @record_time.setter
    def record_time(self, instant: int) -> None:
        Facts(self._db).set("record_time", str(max(instant, self.record_time)))

    @property
    def restored_at(self) -> int:
        """When the last hold ended. What was handed in for an earlier instruction may be lost."""
        return int(Facts(self._db).get("restored_at") or 0)

    @restored_at.setter
    def restored_at(self, instant: int) -> None:
        Facts(self._db).set("restored_at", str(instant))

    @property
    def interfaces(self) -> str:
        """Names those whose contracts have all been looked at."""
        return Facts(self._db).get("interfaces") or ""

    @interfaces.setter
    def interfaces(self, names: str) -> None:
        Facts(self._db).set("interfaces", names)

    @property
    def settings(self) -> str:
        """Those of the last daemon to start, as far as they decide verdicts."""
        return Facts(self._db).get("settings") or "{}"

    @settings.setter
    def settings(self, text: str) -> None:
        Facts(self._db).set("settings", text)

    def register(self, instrument: Instrument, decimals: int, party: str) -> None:
        """A new instrument is followed from the ledger's beginning, as `party` sees it."""
        key = instrument.admin, instrument.id
        sql = "INSERT INTO instruments VALUES (?, ?, ?, ?, 0) ON CONFLICT DO NOTHING"
        self._db.execute(sql, *key, decimals, party)
        stored = self._db.one(
            "SELECT decimals, party FROM instruments WHERE admin = ? AND id = ?", *key
        )
        if stored[0] != decimals:
            raise StoreError(
                f"the store counts {instrument.id} with {stored[0]} decimals, and the settings say"
                f" {decimals}: that would change what every total and mandate means"
            )
        if stored[1] != party:
            raise StoreError(
                f"the store follows {instrument.id} as {stored[1]}, and the settings say {party},"
                " who sees another history: use another store"
            )

    def offsets(self, instruments: Iterable[Instrument]) -> dict[Instrument, int]:
        """How far each instrument has been followed."""
        sql = "SELECT ledger_offset FROM instruments WHERE admin = ? AND id = ?"
        return {each: (self._db.one(sql, each.admin, each.id) or [0])[0] for each in instruments}

    def move(self, instruments: Iterable[Instrument], offset: int) -> None:
        for instrument in instruments:
            self._db.execute(
                "UPDATE instruments SET ledger_offset = ? WHERE admin = ? AND id = ?",
                offset,
                instrument.admin,
                instrument.id,
            )
