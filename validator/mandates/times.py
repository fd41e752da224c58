"""RFC 3339 times. An instant is an integer: microseconds since 1970, as on the ledger."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from validator.mandates.forms import Malformed, parse_text, quote, remembered

SECOND = 1_000_000
DAY = 86_400 * SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAYS_IN_400_YEARS = 146_097
_RFC_3339 = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)[Tt]([01]\d|2[0-3]):([0-5]\d):([0-5]\d)(?:\.(\d+))?"
    r"(?:[Zz]|([+-])([01]\d|2[0-3]):([0-5]\d))",
    re.ASCII,
)


@dataclass(frozen=True, slots=True)
class Timestamp:
    """A time that is hashed as written and compared as an instant."""

    text: str
    instant: int
    """The instant, rounded up.

    For a whole `now`, that keeps `start <= now` and `now < end` exact.
    """

    @staticmethod
    @remembered
    def parse(value: object) -> "Timestamp":
        text = parse_text(value)
        match = _RFC_3339.fullmatch(text)
        if not match:
            raise Malformed(f"{quote(text)} is not an RFC 3339 time with an offset")
        year, month, day, hour, minute, second = map(int, match.groups()[:6])
        fraction, sign, offset_hours, offset_minutes = match.groups("0")[6:]
        # The calendar repeats every 400 years, and `date` has no year 0.
        cycles, year = divmod(year, 400)
        try:
            days = date(year + 400, month, day).toordinal() - _EPOCH.toordinal()
        except ValueError:
            raise Malformed(f"{quote(text)} names a day that does not exist") from None
        days += (cycles - 1) * _DAYS_IN_400_YEARS
        offset = (int(offset_hours) * 60 + int(offset_minutes)) * (-1 if sign == "-" else 1)
        micros = int(fraction[:6].ljust(6, "0")) + bool(fraction[6:].strip("0"))
        return Timestamp(
            text, days * DAY + ((hour * 60 + minute - offset) * 60 + second) * SECOND + micros
        )

    @staticmethod
    def at(moment: int | datetime) -> "Timestamp":
        """The time of an instant, or of a `datetime` that has a time zone, written in UTC."""
        if isinstance(moment, datetime):
            if moment.utcoffset() is None:
                raise Malformed(f"{moment} has no time zone")
            moment = (moment - _EPOCH) // timedelta(microseconds=1)
        return _in_utc(moment)

    def __str__(self) -> str:
        return self.text


@lru_cache(maxsize=256)
def _in_utc(instant: int) -> Timestamp:
    text = (_EPOCH + timedelta(microseconds=instant)).isoformat()
    return Timestamp(text.replace("+00:00", "Z"), instant)


def parse_instant(value: object) -> int:
    """A time that the ledger could show: whole microseconds, in the years 1 to 9999."""
    time = Timestamp.parse(value)
    if re.search(r"\.\d{6}0*[1-9]", time.text):
        raise Malformed(f"{quote(value)} is finer than a microsecond, which ledger time is not")
    try:
        return Timestamp.at(time.instant).instant
    except OverflowError:
        raise Malformed(f"{quote(value)} is outside the years 1 to 9999") from None


_UNITS = {"w": 7 * 86_400, "d": 86_400, "h": 3600, "m": 60, "s": 1}
_MAX_DURATION = timedelta(days=100 * 365)


def parse_duration(text: str) -> timedelta:
    """Parse a duration such as `7d` or `1h30m`, in weeks, days, hours, minutes and seconds."""
    if not re.fullmatch(r"(?:[0-9]{1,6}[wdhms]){1,5}", text):
        raise Malformed(f"{quote(text)} is not a duration such as 30s, 15m, 12h, 7d or 2w")
    parts = re.findall(r"([0-9]+)(.)", text)
    duration = timedelta(seconds=sum(int(count) * _UNITS[unit] for count, unit in parts))
    if not timedelta() < duration <= _MAX_DURATION:
        raise Malformed(f"{quote(text)} is not between a second and 100 years")
    return duration
