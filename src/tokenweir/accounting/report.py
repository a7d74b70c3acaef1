"""The report engine, behind the command, the dashboard and `Ledger.report`.

A span of time is covered by whole days and hours from the totals, or by months from the pairs. Only at its ragged ends
are facts added, or taken away. A query that neither can answer reads the facts throughout.
"""

import functools
import operator
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from tokenweir import _checks
from tokenweir.accounting import pairs, periods, prunings, rows
from tokenweir.accounting.facts import MILLION
from tokenweir.accounting.fees import Fees, Subscriptions
from tokenweir.accounting.rows import Line
from tokenweir.accounting.schema import DAY, HOUR, MEASURES, WITH_EVENTS
from tokenweir.accounting.selection import FOREVER, Selection, Statement, check_names, facts_for
from tokenweir.accounting.stores import Session, Store, marks
from tokenweir.accounting.totals import TOTALLED, sums_in_use

Key = tuple[str, ...]
Sums = dict[Key, Sequence[int]]

_MOST_BUCKETS = 100_000
_MOST_RANKED = 500
_FEE = MEASURES.index("revenue_picos")
_NOTHING = (0,) * len(MEASURES)
_CALENDAR = range(-2_200_000_000 * MILLION, 220_000_000_000 * MILLION)
"""The times that have a month: from 1900 to about 8940."""


@dataclass(frozen=True, slots=True)
class Query:
    selection: Selection
    buckets: periods.Buckets | None
    group_by: Sequence[str]
    top: int | None
    timing: bool
    has_fees: bool = True

    @classmethod
    def of(
        cls,
        selection: Selection,
        group_by: Sequence[str] = (),
        sum_by: str | int | None = None,
        top: int | None = None,
        timing: bool = False,
    ) -> Self:
        """Raises `ValueError`."""
        check_names(names := [group_by] if isinstance(group_by, str) else list(dict.fromkeys(group_by)))
        buckets = None if sum_by is None else periods.Buckets.parse(sum_by)
        return cls(selection, buckets, names, None if top is None else _checks.whole(top, "top"), timing)

    @property
    def keys(self) -> list[str]:
        """The names of a row's labels."""
        return [*["bucket"] * bool(self.buckets), *self.group_by]


class _Piece(NamedTuple):
    """Part of a span of time, and where it is read from: the totals of a dimension, or else the facts."""

    start: int
    end: int
    dimension: str | None = None
    span: int = 0
    after: int | None = None
    """Only the facts past this `seq`."""
    sign: int = 1


def run(session: Session, store: Store, subscriptions: Subscriptions, query: Query) -> Iterator[Line]:
    """In order of time, and then of cost. All is read at once, but each line is made only when it is asked for."""
    engine, found = _Engine(session, store, subscriptions, query), []
    for label, start, end in engine.spans():
        sums = engine.sums(start, end)
        if not sums and not query.group_by and label is None:
            sums[()] = _NOTHING
        bucket, times = () if label is None else (label,), engine.times(start, end) if query.timing else None
        for _, key in sorted(zip(map(rows.rank, sums.values()), sums, strict=True))[: query.top]:
            found.append((bucket + key, sums[key], None if times is None else rows.percentiles(*times[key])))
    return (Line(labels, rows.figures(values), timed) for labels, values, timed in found)


class _Engine:
    def __init__(self, session: Session, store: Store, subscriptions: Subscriptions, query: Query) -> None:
        self._session, self._store, self._query = session, store, query
        where = query.selection.where
        self._used = used = {*query.group_by, *where}
        self._totalled = next((name for name in TOTALLED if used <= {name}), None)
        if used <= {"model", "provider"}:
            self._totalled = "model"
        # A monthly fee belongs to a customer and to nothing else.
        has_fees = query.has_fees and all(name == "customer" or not value for name, value in where.items())
        terms = subscriptions.terms(session, where.get("customer")) if has_fees else []
        now = round(time.time() * MILLION)
        self._fees = Fees(terms, max(prunings.cutoff(session), query.selection.start), min(now, query.selection.end))
        self._sums = sums_in_use(session)

    def spans(self) -> Iterator[tuple[str | None, int, int]]:
        query, selection, at = self._query, self._query.selection, self._query.selection.start
        if query.buckets is None:
            yield None, selection.start, selection.end
            return
        for _ in range(_MOST_BUCKETS):
            busy, fees = self._first_fact(at), max(self._fees.first, at)
            at = int(min(busy, fees if fees < self._fees.last else FOREVER))
            if at >= selection.end:
                return
            start, end = query.buckets.around(at // MILLION)
            yield periods.label(start), max(start * MILLION, selection.start), min(end * MILLION, selection.end)
            at = end * MILLION
        raise ValueError(f"that is more than {_MOST_BUCKETS:,} buckets; sum by something longer")

    def sums(self, start: int, end: int) -> Sums:
        sums: Sums = {}
        names, width = self._query.group_by, len(self._query.group_by)
        only = self._costliest(start, end) if names == ["run"] and 0 < (self._query.top or 0) <= _MOST_RANKED else None
        for piece in self._cover(start, end):
            for row in self._select(self._sums, piece, only):
                if row[width]:  # Totals stay behind, as zeros, when their facts move.
                    values = row[width:] if type(row[width]) is int else tuple(map(int, row[width:]))
                    _add(sums, row[:width], values if piece.sign > 0 else tuple(map(operator.neg, values)))
            if piece.sign < 0:
                sums = {key: values for key, values in sums.items() if values[0]}
        fees = self._fees.by_customer(start, end) if "customer" in names else [("", self._fees.total(start, end))]
        for customer, fee in fees:
            if fee:
                key = tuple(customer if name == "customer" else "" for name in names)
                _add(sums, key, (*_NOTHING[:_FEE], fee, *_NOTHING[_FEE + 1 :]))
        return sums

    def times(self, start: int, end: int) -> defaultdict[Key, tuple[list[float], list[float]]]:
        """The latency and the wait of each call that has one."""
        statement = Statement(self._store)
        columns = [*map(statement.column, self._query.group_by), *map(self._store.field.format, rows.TIMED)]
        conditions = statement.conditions(Selection(start, end, self._query.selection.where))
        query = f"SELECT {', '.join(columns)} FROM {WITH_EVENTS} WHERE kind = 'request' AND {conditions}"
        found: defaultdict[Key, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
        for row in self._session.execute(query, statement.parameters):
            latencies, waits = found[row[:-2]]
            if row[-2] is not None:
                latencies.append(float(row[-2]))
            if row[-1] is not None:
                waits.append(float(row[-1]))
        return found

    def _first_fact(self, since: int) -> int:
        query = "SELECT at FROM ledger_facts WHERE at >= ? ORDER BY at LIMIT 1"
        return next((int(at) for (at,) in self._session.execute(query, (since,))), FOREVER)

    def _cover(self, start: int, end: int) -> Iterable[_Piece]:
        if self._used == {"customer", "model"} and end - start > 7 * DAY and self._mark_of_pairs:
            return self._cover_by_months(start, end)
        if self._totalled is None:
            return [_Piece(start, end)]
        day_end, hour_end = (-(-end // span) * span for span in (DAY, HOUR))
        if self._first_fact(end) >= day_end:  # Nothing has happened since, so the day's totals are right as they stand.
            return _split(start, day_end, self._totalled)
        if end - start > HOUR and end < hour_end and self._has_most_of_its_hour(end, hour_end):
            return [*_split(start, hour_end, self._totalled), _Piece(end, hour_end, sign=-1)]
        return _split(start, end, self._totalled)

    def _has_most_of_its_hour(self, end: int, hour_end: int) -> bool:
        """As a range up to now does, while events pour in."""
        query = "SELECT count(*) FROM ledger_facts WHERE at >= ? AND at < ?"
        ((later,),) = self._session.execute(query, (end, hour_end))
        return bool(2 * later < self._events_in_hours(hour_end - HOUR, hour_end))

    def _events_in_hours(self, start: int, end: int) -> int:
        hours = f"ledger_totals WHERE dimension = 'model' AND span = {HOUR} AND at >= ? AND at < ?"
        ((count,),) = self._session.execute(f"SELECT sum(events) FROM {hours}", (start, end))
        return int(count or 0)

    @functools.cached_property
    def _mark_of_pairs(self) -> int:
        return mark if (mark := pairs.mark(self._session)) and pairs.are_right(self._session) else 0

    def _cover_by_months(self, start: int, end: int) -> Iterator[_Piece]:
        """Where a span has most of a month, that is the whole month less the rest."""
        first, last = self._nearest_month(start), self._nearest_month(end)
        if first >= last:
            yield _Piece(start, end)
            return
        yield _Piece(first, last, pairs.DIMENSION)
        yield _Piece(first, last, after=self._mark_of_pairs)
        for since, until in ((start, first), (last, end)):
            if since != until:
                yield _Piece(min(since, until), max(since, until), sign=1 if since < until else -1)

    def _nearest_month(self, at: int) -> int:
        """The turn of a month that has the fewest events between it and `at`."""
        if at not in _CALENDAR:
            return at
        start, end = pairs.month_around(at)
        before, after = self._events_in_hours(start, at), self._events_in_hours(at, end)
        return start if (before, at - start) < (after, end - at) else end

    def _costliest(self, start: int, end: int) -> list[str]:
        """Ranking runs on two sums first is several times quicker than taking all the sums of every run."""
        order = f"ORDER BY 2 DESC, 3 DESC, 1 LIMIT {self._query.top}"
        ranked = self._select(["sum(cost_micros)", "sum(total_tokens)"], _Piece(start, end), None, order)
        return [row[0] for row in ranked] or [""]

    def _select(self, sums: Sequence[str], piece: _Piece, runs: list[str] | None, order: str = "") -> list[Any]:
        names, is_pair = self._query.group_by, piece.dimension == pairs.DIMENSION
        renamed = {"customer": "value", "model": "provider"} if is_pair else {piece.dimension or "": "value"}
        statement = Statement(self._store, renamed)
        selected = [*map(statement.column, names), *sums]
        selection = Selection(piece.start, piece.end, self._query.selection.where)
        conditions = [statement.conditions(selection, "at" if piece.after is None else "at + 0")]
        if piece.dimension:
            conditions.append(f"dimension = '{piece.dimension}' AND span = {piece.span}")
        if piece.after is not None:
            conditions.append(f"seq > {piece.after}")
        if runs:
            conditions.append(f"run IN {marks(runs)}" + " AND run <> ''" * ("" not in runs))
            statement.parameters += runs
        source = "ledger_totals" if piece.dimension else facts_for(self._used)
        grouping = f"GROUP BY {', '.join(str(number + 1) for number in range(len(names)))}" if names else ""
        query = f"SELECT {', '.join(selected)} FROM {source} WHERE {' AND '.join(conditions)} {grouping} {order}"
        return list(self._session.table(query, statement.parameters, len(selected)))


def _split(start: int, end: int, dimension: str, spans: tuple[int, ...] = (DAY, HOUR)) -> Iterator[_Piece]:
    if start >= end:
        return
    if not spans:
        yield _Piece(start, end)
        return
    first, last = -(-start // spans[0]) * spans[0], end // spans[0] * spans[0]
    if first >= last:
        yield from _split(start, end, dimension, spans[1:])
        return
    yield from _split(start, first, dimension, spans[1:])
    yield _Piece(first, last, dimension, spans[0])
    yield from _split(last, end, dimension, spans[1:])


def _add(sums: Sums, key: Key, values: Sequence[int]) -> None:
    sums[key] = tuple(map(operator.add, sums[key], values)) if key in sums else values
