"""The sums of facts by hour and by day."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from tokenweir.accounting.facts import Fact
from tokenweir.accounting.schema import DAY, FACTS, HOUR, MEASURES
from tokenweir.accounting.stores import Session

TOTALLED = ("model", "customer", "agent", "feature", "route")
"""Totals by model are also by provider. Runs are too many to be worth totalling."""
SUMS = ", ".join(f"sum({name})" for name in MEASURES)
OF_MEASURES = slice(FACTS.index(MEASURES[0]), None)
OR_ADD = "ON CONFLICT (dimension, span, at, value, provider) DO UPDATE SET " + ", ".join(
    f"{name} = ledger_totals.{name} + excluded.{name}" for name in MEASURES
)
ADD = f"INSERT INTO ledger_totals VALUES ({', '.join('?' * (5 + len(MEASURES)))}) {OR_ADD}"


def sums_in_use(session: Session) -> list[str]:
    """`SUMS`, with a plain 0 for each measure that no event has. Most ledgers have half, so this halves a report."""
    (row,) = session.execute(f"SELECT {SUMS} FROM ledger_totals WHERE dimension = 'model' AND span = {DAY}")
    return [f"sum({name})" if total or name == "events" else "0" for name, total in zip(MEASURES, row, strict=True)]


def changes(rows: Sequence[Fact]) -> list[tuple[Any, ...]]:
    """What `rows` add to the totals."""
    alike: defaultdict[tuple[Any, ...], list[Fact]] = defaultdict(list)
    for row in rows:
        _, _, at, provider, model, customer, agent, _, feature, route = row[:10]
        alike[at - at % HOUR, provider, model, customer, agent, feature, route].append(row[OF_MEASURES])
    hours: defaultdict[tuple[Any, ...], list[Fact]] = defaultdict(list)
    for (hour, provider, *values), measures in alike.items():
        total = summed(measures)
        for dimension, value in zip(TOTALLED, values, strict=True):
            hours[dimension, hour, value, provider if dimension == "model" else ""].append(total)
    found = []
    days: defaultdict[tuple[Any, ...], list[Fact]] = defaultdict(list)
    for (dimension, hour, value, provider), measures in hours.items():
        total = summed(measures)
        found.append((dimension, HOUR, hour, value, provider, *total))
        days[dimension, DAY, hour - hour % DAY, value, provider].append(total)
    return found + [(*key, *summed(measures)) for key, measures in days.items()]


def summed(rows: Sequence[Fact]) -> Fact:
    return rows[0] if len(rows) == 1 else tuple(map(sum, zip(*rows, strict=True)))
