"""Events one by one: in order of arrival for exports, and newest first for the dashboard."""

from collections.abc import Iterator
from typing import Any

from tokenweir.accounting.entries import Entry
from tokenweir.accounting.posting import MONEY, PAGE
from tokenweir.accounting.schema import WITH_EVENTS
from tokenweir.accounting.selection import Selection, Statement
from tokenweir.accounting.stores import Store

Place = tuple[int, int]
"""A call's time and `seq`."""

_FIGURES = ", ".join(MONEY)
_OWNERS = {"customer": "customer_id", "agent": "agent_id", "feature": "feature", "route": "route"}
_WITH_PLANS = "ledger_events LEFT JOIN ledger_facts USING (seq)"


def by_id(store: Store, event_id: str) -> Entry | None:
    with store.reading() as session:
        rows = session.execute(f"SELECT body, {_FIGURES} FROM {_WITH_PLANS} WHERE event_id = ?", [event_id])
        return next((Entry.stored(*row) for row in rows), None)


def in_order(store: Store, selection: Selection, *, stand_alone: bool = False) -> Iterator[Entry]:
    """Plans have no facts, so only a selection of everything has them.

    To `stand_alone`, an outcome names the owners that it took from its run's first call.
    """
    statement, last = Statement(store), 0
    source = (
        f"{_WITH_PLANS} WHERE"
        if selection.is_everything
        else f"{WITH_EVENTS} WHERE {statement.conditions(selection, 'at + 0')} AND"
    )
    query = f"SELECT seq, {', '.join(_OWNERS)}, body, {_FIGURES} FROM {source}"
    while True:
        with store.reading() as session:
            rows = list(session.execute(f"{query} seq > {last} ORDER BY seq LIMIT {PAGE}", statement.parameters))
        if not rows:
            return
        last = rows[-1][0]
        for _, *row in rows:
            entry = Entry.stored(*row[len(_OWNERS) :])
            if stand_alone and entry.event.event_type == "outcome":
                for name, owner in zip(_OWNERS.values(), row, strict=False):
                    setattr(entry.event, name, getattr(entry.event, name) or owner or None)
            yield entry


def latest(store: Store, selection: Selection, count: int, before: Place | None) -> list[tuple[Place, Entry]]:
    rows = _latest(store, f"at, seq, body, {_FIGURES}", selection, count, before)
    return [((row[0], row[1]), Entry.stored(*row[2:])) for row in rows]


def latest_bodies(store: Store, selection: Selection, count: int) -> list[tuple[int, bytes]]:
    """With their times, and undecoded, for a reader that needs few of their fields."""
    return _latest(store, "at, body", selection, count, None)


def _latest(store: Store, columns: str, selection: Selection, count: int, before: Place | None) -> list[Any]:
    statement = Statement(store)
    conditions = f"kind = 'request' AND {statement.conditions(selection)}"
    if before:
        conditions += f" AND at <= {before[0]:d} AND (at < {before[0]:d} OR seq < {before[1]:d})"
    query = f"SELECT {columns} FROM {WITH_EVENTS} WHERE {conditions} ORDER BY at DESC, seq DESC LIMIT {count:d}"
    with store.reading() as session:
        return list(session.execute(query, statement.parameters))
