"""Sums by customer and model for each UTC month, of the facts up to a mark. A report adds the facts after it.

They are rows of `ledger_totals` that an older release neither reads nor keeps up, so they need no new format, and old
and new writers can share a ledger. What an older writer adds lies after the mark. If it changes a fact before the mark,
the sums no longer agree with the totals: reports then do without them, and they are made afresh.

The mark moves in steps, each a transaction of its own. That is cheaper than a row for each event, and it is also how a
ledger that has no such sums gains them.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from tokenweir.accounting import totals
from tokenweir.accounting.facts import MILLION, Fact, micros
from tokenweir.accounting.schema import DAY, FACTS, MEASURES
from tokenweir.accounting.stores import Session

DIMENSION = "customer and model"
"""A row's `value` is the customer, and its `provider` the model."""
STEP_EVERY = 20_000
LONGEST_STEP = 50_000
"""Other writers wait for it, for a few tenths of a second."""

_NOTES = "customer and model, notes"
_MARK, _CHECK = (_NOTES, 0, 0, "mark", ""), (_NOTES, 0, 0, "all", "")
"""The first has the last `seq` that is summed as its count of events. The second has the sum of all the pairs."""
_NOTHING = (0,) * len(MEASURES)
_AT, _MODEL, _CUSTOMER = map(FACTS.index, ("at", "model", "customer"))


def month_around(at: int) -> tuple[int, int]:
    when = datetime.fromtimestamp(at // MILLION, UTC)
    after = datetime(when.year + when.month // 12, when.month % 12 + 1, 1, tzinfo=UTC)
    return micros(datetime(when.year, when.month, 1, tzinfo=UTC)), micros(after)


def mark(session: Session) -> int:
    query = f"SELECT events FROM ledger_totals WHERE dimension = '{_NOTES}' AND value = 'mark'"
    return sum(events for (events,) in session.execute(query))


def last_seq(session: Session) -> int:
    ((last,),) = session.execute("SELECT coalesce(max(seq), 0) FROM ledger_events")
    return int(last)


def are_right(session: Session) -> bool:
    """An outcome can also move to its run's customer, so the events that have none are checked apart."""
    later, days = f"ledger_facts WHERE seq > {mark(session)}", f"ledger_totals WHERE span = {DAY} AND dimension ="
    on_any_day = f"AND at IN (SELECT at FROM {days} 'model')"  # So that it goes by the key.
    checks = (
        (f"ledger_totals WHERE dimension = '{_NOTES}' AND value = 'all'", later, f"{days} 'model'"),
        (
            f"ledger_totals WHERE dimension = '{DIMENSION}' AND value = ''",
            f"{later} AND customer = ''",
            f"{days} 'customer' {on_any_day} AND value = ''",
        ),
    )
    return all(
        totals.summed([_sums(session, ours), _sums(session, rest)]) == _sums(session, whole)
        for ours, rest, whole in checks
    )


def changes(session: Session, rows: Sequence[Fact]) -> list[tuple[Any, ...]]:
    """What `rows` add to the sums."""
    last = mark(session)
    summed = [row for row in rows if row[0] <= last]
    keys = ((DIMENSION, 0, month_around(row[_AT])[0], row[_CUSTOMER], row[_MODEL]) for row in summed)
    measures = [row[totals.OF_MEASURES] for row in summed]
    found = [(*key, *values) for key, values in zip(keys, measures, strict=True)]
    return [*found, (*_CHECK, *totals.summed(measures))] if found else []


def step(session: Session) -> int:
    """Move the mark on, and return how far it still has to go."""
    start, last = mark(session), last_seq(session)
    if start and last - start <= LONGEST_STEP and not are_right(session):
        session.execute("DELETE FROM ledger_totals WHERE dimension IN (?, ?)", (DIMENSION, _NOTES))
        start = 0
    if (end := min(start + LONGEST_STEP, last)) <= start:
        return 0
    facts = f"ledger_facts WHERE seq > {start} AND seq <= {end}"
    extremes = session.execute(f"SELECT min(at), max(at) FROM {facts} GROUP BY at / {DAY}")
    for first, after in {month_around(at) for pair in extremes for at in pair}:
        session.execute(  # "+ 0" keeps it from going by the index of times.
            f"INSERT INTO ledger_totals SELECT '{DIMENSION}', 0, {first}, customer, model, {totals.SUMS} FROM {facts} "
            f"AND at + 0 >= {first} AND at + 0 < {after} GROUP BY customer, model {totals.OR_ADD}"
        )
    session.executemany(totals.ADD, [(*_MARK, end - start, *_NOTHING[1:]), (*_CHECK, *_sums(session, facts))])
    return last - end


def _sums(session: Session, source: str) -> Fact:
    (row,) = session.execute(f"SELECT {totals.SUMS} FROM {source}")
    return tuple(int(value or 0) for value in row)
