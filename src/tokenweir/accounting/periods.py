"""Ranges of time and the buckets that reports sum by. Days begin at local midnight."""

import calendar
import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from time import localtime

RANGES = (
    *("today", "yesterday", "current_week", "last_week", "current_month", "last_month"),
    *("week", "month", "year", "7d", "12h", "all"),
)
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
        """A word, a day, a month or a year, or two of those, of which the last is included. Raises `ValueError`."""
        now = (now or datetime.now()).astimezone()
        today, words = now.date(), [word.strip().lower() for word in words]
        match words:
            case ["all"]:
                return cls("all", None, None)
            case ["week" | "month" | "year" as name]:
                day = today - timedelta(7) if name == "week" else _add_months(today, -1 if name == "month" else -12)
                return cls(name, datetime.combine(day, now.time()).astimezone(), now)
            case [name] if found := re.fullmatch(r"([1-9][0-9]{0,3})([dh])", name):
                if found[2] == "h":
                    return cls(name, now - timedelta(hours=int(found[1])), now)
                return cls(name, datetime.combine(today - timedelta(int(found[1])), now.time()).astimezone(), now)
            case [first] | [first, _]:
                (start, _), (_, end) = _days_of(first, today), _days_of(words[-1], today)
                if end <= start:
                    raise ValueError(f"the range ends ({words[-1]}) before it starts ({first})")
                return cls("..".join(words), _midnight(start), _midnight(end))
        raise _no_range(" ".join(words))


@dataclass(frozen=True, slots=True)
class Buckets:
    """Whole days follow the calendar, and weeks start on Sunday. Other lengths follow the local clock."""

    name: str
    minutes: int | None
    """`None` for months."""

    @classmethod
    def parse(cls, text: str | int) -> "Buckets":
        name = _SYNONYMS.get(str(text).lower(), str(text).lower())
        if name in _NAMED:
            return cls(name, _NAMED[name])
        if not re.fullmatch(r"[0-9]{1,7}", name) or not int(name):
            raise ValueError(f"cannot sum by {name!r}; use {', '.join(_NAMED)}, or a positive number of minutes")
        return cls(name, int(name))

    def around(self, at: float) -> tuple[int, int]:
        """The start and end, in seconds, of the bucket that holds the timestamp `at`."""
        if self.minutes and self.minutes % _MINUTES_A_DAY:
            return _on_the_clock(int(at // 1), self.minutes * 60)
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


def _on_the_clock(at: int, length: int) -> tuple[int, int]:
    """The nearest times around `at` when the local clock shows a multiple of `length`, or is put forward past one."""

    def is_mark(when: int) -> bool:
        before, shown = (second + localtime(second).tm_gmtoff for second in (when - 1, when))
        return not shown % length or shown // length > before // length

    offsets = {localtime(at + step * length).tm_gmtoff for step in (-2, 0, 2)}
    tries = [((at + offset) // length + step) * length - offset for offset in offsets for step in range(-2, 4)]
    marks = tries if len(offsets) == 1 else list(filter(is_mark, tries))
    start = max((mark for mark in marks if mark <= at), default=at)
    return start, min((mark for mark in marks if mark > at), default=at + length)


def _days_of(word: str, today: date) -> tuple[date, date]:
    """Its first day, and the day after its last."""
    sunday, first = today - timedelta(today.isoweekday() % 7), today.replace(day=1)
    named = {
        "today": (today, today + timedelta(1)),
        "yesterday": (today - timedelta(1), today),
        "current_week": (sunday, sunday + timedelta(7)),
        "last_week": (sunday - timedelta(7), sunday),
        "current_month": (first, _add_months(first, 1)),
        "last_month": (_add_months(first, -1), first),
    }
    if word in named:
        return named[word]
    if not (found := re.fullmatch(r"([0-9]{4})(?:-([0-9]{2})(?:-([0-9]{2}))?)?", word)):
        raise _no_range(word)
    try:
        start = date(int(found[1]), int(found[2] or 1), int(found[3] or 1))
    except ValueError:
        start = date.min
    if not 1900 <= start.year < 9000:
        raise ValueError(f"{word!r} is not a date in the form YYYY-MM-DD")
    return start, start + timedelta(1) if found[3] else _add_months(start, 1 if found[2] else 12)


def _no_range(text: str) -> ValueError:
    return ValueError(f"{text[:80]!r} is not a range or a date; use {', '.join(RANGES)}, or one or two of YYYY-MM[-DD]")
