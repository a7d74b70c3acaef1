"""Writes to the ledger. Every change to a fact goes through here, which keeps the totals equal to their sum."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from operator import itemgetter
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from tokenweir.accounting import pairs, totals
from tokenweir.accounting.entries import Entry, body_of, repriced, stored_event
from tokenweir.accounting.facts import MILLION, Fact, as_key, fact, micros
from tokenweir.accounting.revenue import Plans
from tokenweir.accounting.schema import FACTS, MEASURES, WITH_EVENTS
from tokenweir.accounting.stores import Session, select_in
from tokenweir.pricing import NOTHING, Cost, picos
from tokenweir.telemetry.event import UsageEvent
from tokenweir.telemetry.job_ids import JobIds

PAGE = 1_000
MONEY = ("unpriced_calls", "cost_micros", "cost_picos", "revenue_micros", "revenue_picos")
COLUMN = {name: index for index, name in enumerate(FACTS)}

_OWNERS = ("customer_id", "agent_id", "run_id", "feature", "route", "session_id", "user_id_hash", "tags")
_AWAITED = "nobody has fetched the usage of this job"
_T = TypeVar("_T")
_INSERT_FACT = f"INSERT INTO ledger_facts VALUES ({', '.join('?' * len(FACTS))})"
_WITH_BODIES = f"SELECT ledger_facts.*, body FROM {WITH_EVENTS} WHERE"


def pages(items: Iterator[_T]) -> Iterator[list[_T]]:
    while page := list(islice(items, PAGE)):
        yield page


class Posting:
    """The work of one transaction."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def add(self, entries: Sequence[Entry], *, keep_larger: bool = False) -> list[str]:
        """Returns the ids of the events that were stored."""
        fresh = {entry.event.event_id: entry for entry in reversed(entries)}
        for id, body in select_in(self._session, "SELECT event_id, body FROM ledger_events WHERE event_id", fresh):
            if keep_larger and (fresh[id].event.total_tokens or 0) > (stored_event(body).total_tokens or 0):
                self.delete("seq = (SELECT seq FROM ledger_events WHERE event_id = ?)", [id])
            else:
                del fresh[id]
        stored = list(fresh)
        self._link_jobs(fresh)
        last = pairs.last_seq(self._session)
        numbered = [(seq, *entry) for seq, entry in enumerate(reversed(fresh.values()), last + 1)]
        bodies = [(seq, event.event_id, body_of(event, cost)) for seq, event, cost, _ in numbered]
        self._session.executemany("INSERT INTO ledger_events VALUES (?, ?, ?)", bodies)
        for _, event, _, _ in numbered:
            if event.plan is not None and event.customer_id:
                self._add_plan(event)
        numbered = [entry for entry in numbered if entry[1].event_type != "customer"]
        plans = Plans.load(self._session, {event.customer_id for _, event, _, _ in numbered if event.customer_id})
        self._swap([], [fact(seq, event, cost, _earned(plans, event, before)) for seq, event, cost, before in numbered])
        self._settle_outcomes({as_key(event.run_id) for _, event, _, _ in numbered if event.run_id})
        if (last + len(bodies)) // pairs.STEP_EVERY > last // pairs.STEP_EVERY:
            pairs.step(self._session)
        return stored

    def entries(self, condition: str, parameters: Sequence[object]) -> list[tuple[Fact, Entry]]:
        return _entries(self._session.execute(f"{_WITH_BODIES} {condition}", parameters))

    def set_costs(self, changes: Sequence[tuple[Fact, UsageEvent, Cost]]) -> None:
        swaps, costs = [], {old[0]: cost for old, _, cost in changes}
        for old, event, cost in changes:
            micro, pico = divmod(cost.picos + picos(event.external_cost_cents), MILLION)
            swaps.append((old, _with(old, unpriced_calls=int(not cost.is_whole), cost_micros=micro, cost_picos=pico)))
        if rows := select_in(self._session, "SELECT seq, body FROM ledger_events WHERE seq", costs):
            bodies = [(repriced(body, costs[seq]), seq) for seq, body in rows]
            self._session.executemany("UPDATE ledger_events SET body = ? WHERE seq = ?", bodies)
        self._update(swaps)

    def delete(self, condition: str, parameters: Sequence[object]) -> list[Fact]:
        """Delete up to a page of events, and return their facts."""
        query = f"SELECT * FROM ledger_facts WHERE {condition} LIMIT {PAGE}"
        old = [tuple(row) for row in self._session.execute(query, parameters)]
        self._swap(old, [])
        select_in(self._session, "DELETE FROM ledger_events WHERE seq", [row[0] for row in old])
        return old

    def keep_owners(self, calls: Iterable[Fact]) -> None:
        """Leave a trace of each run's first call, for an outcome to take its customer from once the call is gone.

        A trace is a fact with no event, no measures and a negative `seq`.
        """
        kind, at, customer, run = (COLUMN[name] for name in ("kind", "at", "customer", "run"))
        owners = itemgetter(*(COLUMN[name] for name in ("customer", "agent", "feature", "route")))
        named = [row for row in calls if row[kind] == "request" and row[run] and any(owners(row))]
        query = "SELECT run, customer, at FROM ledger_facts WHERE run <> '' AND kind = 'request' AND run"
        found = sorted(select_in(self._session, query, {row[run] for row in named}), reverse=True)
        first = {(its_run, whose): when for its_run, whose, when in found}
        traces: list[Fact] = []
        ((lowest,),) = self._session.execute("SELECT coalesce(min(seq), 0) FROM ledger_facts")
        for row in sorted(named, key=lambda row: (row[at], owners(row))):
            if row[at] < first.get((row[run], row[customer]), row[at] + 1):
                first[row[run], row[customer]], seq = row[at], min(lowest, 0) - len(traces) - 1
                traces.append(_with(row, seq=seq, provider="", model="", tags="{}", **dict.fromkeys(MEASURES, 0)))
        self._session.executemany(_INSERT_FACT, traces)

    def _link_jobs(self, fresh: dict[str, Entry]) -> None:
        """A job's usage belongs to whoever started it, whichever worker polled and whichever event came first.

        Until some of its usage has come, its start is unpriced.
        """
        jobs = {id: job for id, entry in fresh.items() if entry.event.provider_sdk and (job := JobIds.behind(id))}
        if not jobs:
            return
        stored = self._among("event_id", {job.start for job in jobs.values()})
        self.set_costs([(old, event, NOTHING) for old, (event, cost, _) in stored if awaits_results(event, cost)])
        starts = {event.event_id: event for _, (event, _, _) in stored}
        for job in [job for id, job in jobs.items() if id == job.start]:
            start = starts[job.start] = fresh[job.start].event
            its_events = "seq IN (SELECT seq FROM ledger_events WHERE event_id >= ? AND event_id < ?)"
            for _, entry in self.entries(its_events, [job.usage, job.start]):
                fresh[entry.event.event_id], jobs[entry.event.event_id] = entry, job
            while self.delete(its_events, [job.usage, job.start]):
                pass
            if _starts_a_job(start):
                is_alone = sum(other == job for other in jobs.values()) == 1
                cost = Cost.unknown(start.model, _AWAITED) if is_alone else NOTHING
                fresh[job.start] = fresh[job.start]._replace(cost=cost)
        for id, job in jobs.items():
            if (owner := starts.get(job.start)) and id != job.start:
                fresh[id] = _as_part_of(owner, fresh[id])

    def _add_plan(self, event: UsageEvent) -> None:
        """Calls made since the plan began may have arrived before it."""
        customer, since = as_key(event.customer_id), micros(event.request_started_at)
        row = customer, since, event.event_id, msgspec.json.encode(event.plan)
        self._session.executemany("INSERT INTO ledger_plans VALUES (?, ?, ?, ?)", [row])
        plans = Plans.load(self._session, [customer])
        later = self._session.execute("SELECT seq FROM ledger_facts WHERE at >= ? AND customer = ?", (since, customer))
        for seqs in pages(iter([seq for (seq,) in later])):
            rows = [(old, entry.event) for old, entry in self._among("seq", seqs)]
            calls = [(old, call) for old, call in rows if call.event_type == "request"]
            self._update([(old, _earning(old, plans.for_call(call))) for old, call in calls])
            self._settle_outcomes({as_key(other.run_id) for _, other in rows if other.event_type == "outcome"})

    def _settle_outcomes(self, runs: Iterable[str]) -> None:
        """Only a run's last outcome counts. What it leaves unsaid comes from the run's first call."""
        rows = self._among("kind = 'outcome' AND run", runs)
        rows.sort(key=lambda row: (row[1].event.request_started_at, row[1].event.event_id))
        placed = [(old, entry, self._owners(entry.event)) for old, entry in rows]
        customer = COLUMN["customer"]
        plans = Plans.load(self._session, {name for old, _, new in placed for name in (old[customer], new["customer"])})
        last = {(entry.event.run_id, owners["customer"]): entry.event for _, entry, owners in placed}
        changed = []
        for old, (event, _, before), owners in placed:
            earns = event.outcome == "resolved" and last[event.run_id, owners["customer"]] is event
            carried = 0 if plans.at(old[customer], old[COLUMN["at"]]) else before
            revenue = plans.for_resolution(event, owners["customer"], carried) if earns else 0
            changed.append((old, _earning(_with(old, resolved_runs=int(earns), **owners), revenue)))
        self._update(changed)

    def _owners(self, outcome: UsageEvent) -> dict[str, str]:
        query = """
            SELECT customer, agent, feature, route FROM ledger_facts
            WHERE run = ? AND run <> '' AND kind = 'request' AND customer = coalesce(?, customer)
            ORDER BY at, customer, agent, feature, route LIMIT 1"""
        found = self._session.execute(query, (as_key(outcome.run_id), as_key(outcome.customer_id) or None))
        inherited = next(iter(found), ("",) * 4)
        own = {
            "customer": outcome.customer_id,
            "agent": outcome.agent_id,
            "feature": outcome.feature,
            "route": outcome.route,
        }
        return {name: as_key(value) or other for (name, value), other in zip(own.items(), inherited, strict=True)}

    def _among(self, column: str, values: Iterable[object]) -> list[tuple[Fact, Entry]]:
        return _entries(select_in(self._session, f"{_WITH_BODIES} {column}", values))

    def _update(self, swaps: list[tuple[Fact, Fact]]) -> None:
        swaps = [(old, new) for old, new in swaps if old != new]
        self._swap([old for old, _ in swaps], [new for _, new in swaps])

    def _swap(self, old: list[Fact], new: list[Fact]) -> None:
        if old:
            self._session.executemany("DELETE FROM ledger_facts WHERE seq = ?", [row[:1] for row in old])
        if new:
            self._session.executemany(_INSERT_FACT, new)
        measures = totals.OF_MEASURES
        if rows := [(*row[: measures.start], *(-value for value in row[measures])) for row in old] + new:
            self._session.executemany(totals.ADD, totals.changes(rows) + pairs.changes(self._session, rows))


def _entries(rows: Iterable[Fact]) -> list[tuple[Fact, Entry]]:
    return [(tuple(row[:-1]), Entry.stored(row[-1], *(row[COLUMN[name]] for name in MONEY))) for row in rows]


def _earned(plans: Plans, event: UsageEvent, carried: int) -> int:
    """An outcome's revenue is settled next."""
    return carried if event.event_type == "outcome" else plans.for_call(event, carried)


def awaits_results(event: UsageEvent, cost: Cost) -> bool:
    return not cost.is_whole and _starts_a_job(event)


def _starts_a_job(event: UsageEvent) -> bool:
    is_start = (job := JobIds.behind(event.event_id)) is not None and event.event_id == job.start
    return is_start and event.total_tokens is None and event.provider_cost_cents is None


def _as_part_of(start: UsageEvent, entry: Entry) -> Entry:
    """A cost that was stated for the call which started a job is that of the whole job."""
    event = replace(entry.event, **{name: value for name in _OWNERS if (value := getattr(start, name)) is not None})
    if start.provider_cost_cents is None:
        return Entry(event, entry.cost)
    return Entry(replace(event, provider_cost_cents=Decimal(0)), NOTHING)


def _with(row: Fact, **changes: object) -> Fact:
    values = list(row)
    for name, value in changes.items():
        values[COLUMN[name]] = value
    return tuple(values)


def _earning(row: Fact, revenue: int) -> Fact:
    return _with(row, revenue_micros=revenue // MILLION, revenue_picos=revenue % MILLION)
