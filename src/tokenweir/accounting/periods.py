"""Ranges of time and the buckets that reports sum by. Days begin at local midnight."""

import calendar
import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

RANGES = ("today", "current_week", "week", "month", "year", "all")
_MINUTES_A_DAY = 1_440
_NAMED = {"hour": 60, "day": _MINUTES_A_DAY, "week": 7 * _MINUTES_A_DAY, "month": None}
_SYNONYMS = {"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
_A_SUNDAY = date(1970, 1, 4)


@dataclass(frozen=True, slots=True)
class Range:
    name: str
    start: datetime | None
    end: datetime | None
    """Exclusive."""

    @classmethod
    def parse(cls, words: list[str], now: datetime | None = None) -> "Range":
        """A preset, or two dates of which the last is included. Raises `ValueError`."""
        now = (now or datetime.now()).astimezone()
        today = now.date()
        match words:
            case ["all"]:
                return cls("all", None, None)
            case ["today"]:
                return cls("today", _midnight(today), _midnight(today + timedelta(1)))
            case ["current_week"]:
                sunday = today - timedelta(today.isoweekday() % 7)
                return cls("current_week", _midnight(sunday), _midnight(sunday + timedelta(7)))
            case ["week" | "month" | "year" as name]:
                day = today - timedelta(7) if name == "week" else _add_months(today, -1 if name == "month" else -12)
                return cls(name, datetime.combine(day, now.time()).astimezone(), now)
            case [first, last]:
                start, end = _date(first), _date(last)
                if end < start:
                    raise ValueError(f"the range ends ({last}) before it starts ({first})")
                return cls(f"{first}..{last}", _midnight(start), _midnight(end + timedelta(1)))
        raise ValueError(f"{' '.join(words)!r} is not a range; use {', '.join(RANGES)}, or YYYY-MM-DD YYYY-MM-DD")


@dataclass(frozen=True, slots=True)
class Buckets:
    """Whole days follow the calendar, and weeks start on Sunday. Other lengths count from 1970."""

    name: str
    minutes: int | None
    """`None` for months."""

    @classmethod
    def parse(cls, text: str | int) -> "Buckets":
        name = _SYNONYMS.get(str(text), str(text))
        if name in _NAMED:
            return cls(name, _NAMED[name])
        if not re.fullmatch(r"[0-9]{1,7}", name) or not int(name):
            raise ValueError(f"cannot sum by {name!r}; use {', '.join(_NAMED)}, or a positive number of minutes")
        return cls(name, int(name))

    def around(self, at: float) -> tuple[int, int]:
        """The start and end, in seconds, of the bucket that holds the timestamp `at`."""
        if self.minutes and self.minutes % _MINUTES_A_DAY:
            start = int(at // (self.minutes * 60)) * self.minutes * 60
            return start, start + self.minutes * 60
        first = date.fromtimestamp(at)
        if self.minutes:
            days = self.minutes // _MINUTES_A_DAY
            first -= timedelta((first - _A_SUNDAY).days % days)
            after = first + timedelta(days)
        else:
            first = first.replace(day=1)
            after = _add_months(first, 1)
        return int(_midnight(first).timestamp()), int(_midnight(after).timestamp())


def label(at: float) -> str:
    return datetime.fromtimestamp(at).astimezone().isoformat(timespec="minutes")


def _midnight(day: date) -> datetime:
    # By way of a timestamp, which is right also where the clocks skip midnight.
    return datetime.fromtimestamp(datetime.combine(day, time()).timestamp()).astimezone()


def _add_months(day: date, months: int) -> date:
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


def _date(text: str) -> date:
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text) and "1900" < text < "9000":
            return date.fromisoformat(text)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a date in the form YYYY-MM-DD")
