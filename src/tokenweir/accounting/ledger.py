"""The ledger: every event, once, with what it cost and earned."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from msgspec.structs import asdict

from tokenweir.accounting import listing, pairs, prunings, report, repricing, upkeep
from tokenweir.accounting.entries import Entry, storable
from tokenweir.accounting.facts import micros
from tokenweir.accounting.fees import Subscriptions
from tokenweir.accounting.posting import Posting, pages
from tokenweir.accounting.report import Query
from tokenweir.accounting.revenue import Plans
from tokenweir.accounting.rows import Line, Row
from tokenweir.accounting.selection import Selection
from tokenweir.accounting.stores import UnstorableError, open_store
from tokenweir.pricing import price
from tokenweir.providers.prices import Prices
from tokenweir.telemetry.context import as_text
from tokenweir.telemetry.event import UsageEvent
from tokenweir.telemetry.plans import PricingPlan

_EVERYTHING = Selection.of(None, None, None)


@dataclass(slots=True)
class Added:
    ids: list[str]
    """Of the events that were new."""
    refused: dict[int, str]
    """Why, by position."""

    def count(self) -> int:
        """Raises `ValueError` if any was refused."""
        if self.refused:
            position, reason = next(iter(self.refused.items()))
            raise ValueError(
                f"{len(self.ids):,} events were stored, but {len(self.refused):,} cannot be; "
                f"the first is at position {position:,}: {reason}"
            )
        return len(self.ids)


class Ledger:
    """A SQLite file or a `postgresql://` URL. Threads and processes may share one.

    `prices` is a TOML file of your own prices. A file that does not exist is made only if `create`.
    Methods raise `LedgerError` if the ledger is unusable, and `FormatVersionError` if it is too new.
    """

    def __init__(
        self, address: str | os.PathLike[str], *, create: bool = False, prices: str | os.PathLike[str] | None = None
    ) -> None:
        self._prices = Prices(prices)
        self._store = open_store(address, create=create)
        self._subscriptions = Subscriptions()

    def add(self, events: Iterable[UsageEvent]) -> int:
        """Price and store the events whose ids are new, and return how many those were.

        If some cannot be stored, the others are, and it then raises `ValueError`.
        """
        return self._add(events).count()

    def events(
        self, start: datetime | None = None, end: datetime | None = None, *, where: Mapping[str, str] | None = None
    ) -> Iterator[UsageEvent]:
        """In order of arrival. A range or a filter, as for `report`, leaves plans out."""
        return (entry.event for entry in self._entries(Selection.of(start, end, where)))

    def report(
        self,
        start: datetime | None = None,
        end: datetime | None = None,
        *,
        group_by: Sequence[str] = (),
        sum_by: str | int | None = None,
        where: Mapping[str, str] | None = None,
        top: int | None = None,
        timing: bool = False,
    ) -> list[Row]:
        """Totals from `start` up to but not including `end`, as described in docs/reports.md.

        `timing` adds percentiles of latency and wait. Raises `ValueError` for an unknown dimension or bucket.
        """
        return self._rows(Query.of(Selection.of(start, end, where), group_by, sum_by, top, timing))

    def reprice(self, *, everything: bool = False, replace_own: bool = False, dry_run: bool = False) -> int:
        """Price the unpriced calls, or `everything`, by the prices now at hand. Returns how many changed, or would.

        A call at your own price goes to the list's only if `replace_own`.
        """
        return self._reprice(everything=everything, replace_own=replace_own, dry_run=dry_run).changed

    def prune(self, before: datetime, *, dry_run: bool = False) -> int:
        """Delete the events from before a time, except plans, and return how many. It may not lie ahead."""
        return upkeep.prune(self._store, micros(before.astimezone()), dry_run=dry_run)

    def copy_to(self, other: "Ledger") -> int:
        """Add every event to `other` at the cost it has here. Repeating it copies only what is new."""
        cutoff, reach, added = self._pruned_before(), prunings.Reach(), Added([], {})
        prunings.adopt(other._store, cutoff)
        upkeep.copy_traces(self._store, other._store)
        for page in pages(enumerate(self._entries())):
            other._post(page, added)
            for _, entry in page:
                reach.note(entry.event, cutoff)
        reach.restore_fees(other._store)
        return added.count()

    def close(self) -> None:
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add(
        self, items: Iterable[UsageEvent | Entry], *, keep_larger: bool = False, are_storable: bool = False
    ) -> Added:
        """An event that comes with no cost is priced here, before the lock is taken."""
        added = Added([], {})
        for page in pages(enumerate(items)):
            entries = []
            for position, item in page:
                try:
                    if not isinstance(item, Entry):
                        item = Entry(event := item if are_storable else storable(item), price(event, self._prices))
                    entries.append((position, item))
                except ValueError as error:
                    added.refused[position] = str(error)
            self._post(entries, added, keep_larger=keep_larger)
        return added

    def _post(self, entries: list[tuple[int, Entry]], added: Added, *, keep_larger: bool = False) -> None:
        """If the database refuses a value, the page is halved until its event stands alone."""
        try:
            with self._store.writing() as session:
                stored = Posting(session).add([entry for _, entry in entries], keep_larger=keep_larger)
            added.ids += stored
        except (UnstorableError, OverflowError) as error:
            if len(entries) == 1:
                added.refused[entries[0][0]] = str(error)
            for half in (entries[: len(entries) // 2], entries[len(entries) // 2 :]) if len(entries) > 1 else ():
                self._post(half, added, keep_larger=keep_larger)

    def _rows(self, query: Query) -> list[Row]:
        keys = query.keys
        return [line.row(keys) for line in self._lines(query)]

    def _lines(self, query: Query) -> Iterator[Line]:
        with self._store.reading() as session:
            return report.run(session, self._store, self._subscriptions, query)

    def _pruned_before(self) -> int:
        with self._store.reading() as session:
            return prunings.cutoff(session)

    def _unsummed(self) -> int:
        """About how many events `_optimize` has to go through."""
        with self._store.reading() as session:
            return pairs.last_seq(session) - (pairs.mark(session) if pairs.are_right(session) else 0)

    def _optimize(self) -> Iterator[int]:
        """Yields how many are left after each step."""
        left = 1
        while left:
            with self._store.writing() as session:
                left = pairs.step(session)
            yield left

    def _reprice(self, **options: bool) -> repricing.Repriced:
        return repricing.reprice(self._store, self._prices, **options)

    def _probe(self) -> None:
        """Raise if the ledger cannot be read. One run's report is quick, however large the ledger."""
        self.report(where={"run": "health"})

    def _plans(self, customer: str | None = None) -> list[PricingPlan]:
        """Oldest first."""
        with self._store.reading() as session:
            plans = Plans.load(session, None if customer is None else [customer])
        return [PricingPlan(**asdict(plan)) for _, plan in sorted(plans.all(), key=lambda entry: entry[0])]

    def _entry(self, event_id: str) -> Entry | None:
        return listing.by_id(self._store, as_text(event_id))

    def _entries(self, selection: Selection = _EVERYTHING) -> Iterator[Entry]:
        return listing.in_order(self._store, selection)
