"""Pruning and copying. Each goes a page at a time, so it holds up no writer for long, and can be run again."""

import time

from tokenweir.accounting import prunings
from tokenweir.accounting.facts import MILLION
from tokenweir.accounting.posting import COLUMN, Posting, pages
from tokenweir.accounting.revenue import Plans
from tokenweir.accounting.schema import DAY
from tokenweir.accounting.selection import FOREVER
from tokenweir.accounting.stores import Session, Store

_SKEW = 60 * MILLION
"""Clocks differ, and "now" is no mistake."""
_LONGEST_JOB = 35 * DAY
_AWAITS_RESULTS = """
    at >= {} AND unpriced_calls = 1 AND total_tokens = 0 AND EXISTS (
    SELECT 1 FROM ledger_events WHERE seq = ledger_facts.seq AND substr(event_id, 37) = 'start')"""
"""The start of a job, from which its usage will take its customer."""
_HAS_OUTCOME = "EXISTS (SELECT 1 FROM ledger_facts AS other WHERE kind = 'outcome' AND run = ledger_facts.run AND {})"


def prune(store: Store, cutoff: int, *, dry_run: bool) -> int:
    if cutoff > (now := round(time.time() * MILLION)) + _SKEW:
        raise ValueError(
            "that time is in the future, and would also erase the monthly fees until then; give a past one"
        )
    cutoff = min(cutoff, now)
    due = f"at < {cutoff} AND seq > 0 AND NOT ({_AWAITS_RESULTS.format(cutoff - _LONGEST_JOB)})"
    with store.reading() as session:
        ((count,),) = session.execute(f"SELECT count(*) FROM ledger_facts WHERE {due}")
        has_outcomes = _has_outcomes(session)
    if dry_run:
        return int(count)
    count = _delete(store, f"{due} AND kind <> 'outcome'", keep_owners=has_outcomes)
    with store.writing() as session:
        ended, goes_on = _HAS_OUTCOME.format("at < ? AND resolved_runs = 1"), _HAS_OUTCOME.format("at >= ?")
        session.execute(f"DELETE FROM ledger_facts WHERE seq < 0 AND {ended} AND NOT {goes_on}", [cutoff, cutoff])
    count += _delete(store, f"{due} AND kind = 'outcome'", keep_owners=False)
    with store.writing() as session:
        session.execute("DELETE FROM ledger_totals WHERE events = 0")
        prunings.record(session, cutoff)
    return count


def copy_traces(source: Store, target: Store) -> None:
    """Those that pruning left of runs, for their outcomes."""
    with source.reading() as session:
        traces = list(map(tuple, session.execute("SELECT * FROM ledger_facts WHERE seq < 0")))
    for page in pages(iter(traces)):
        with target.writing() as session:
            Posting(session).keep_owners(page)


def _has_outcomes(session: Session) -> bool:
    """Otherwise nothing is kept of the runs that are pruned."""
    queries = (f"SELECT 1 FROM ledger_facts WHERE {sign} LIMIT 1" for sign in ("kind = 'outcome'", "seq < 0"))
    is_sold_by_them = any(plan.pricing_model == "per_resolution" for _, plan in Plans.load(session).all())
    return is_sold_by_them or any(list(session.execute(query)) for query in queries)


def _delete(store: Store, condition: str, *, keep_owners: bool) -> int:
    count, since = 0, -FOREVER
    while True:
        with store.writing() as session:
            posting = Posting(session)
            gone = posting.delete(f"at >= ? AND {condition} ORDER BY at", [since])
            if not gone:
                return count
            if keep_owners:
                posting.keep_owners(gone)
        count, since = count + len(gone), gone[-1][COLUMN["at"]]
