"""The date before which a ledger was pruned. Its monthly fees count only from there, as its costs do.

The date travels with the events, in a copy or an export, so that fees and costs stay together wherever they go.
"""

from dataclasses import dataclass, field

from tokenweir.accounting.facts import micros
from tokenweir.accounting.selection import FOREVER
from tokenweir.accounting.stores import Session, Store
from tokenweir.telemetry.event import UsageEvent

FIELD = "pruned_before"
"""Its name in the rows of an export."""


def cutoff(session: Session) -> int:
    ((latest,),) = session.execute("SELECT coalesce(max(cutoff), 0) FROM ledger_prunings")
    return int(latest)


def record(session: Session, cutoff: int) -> None:
    session.executemany("INSERT INTO ledger_prunings VALUES (?)", [(cutoff,)])


def adopt(target: Store, date: int) -> None:
    """A ledger takes another's date unless it has something older, as an archive does, whose fees would go."""
    if date:
        with target.writing() as session:
            older = (f"SELECT 1 FROM {table} WHERE at < {date:d} LIMIT 1" for table in ("ledger_plans", "ledger_facts"))
            if cutoff(session) < date and not any(list(session.execute(query)) for query in older):
                record(session, date)


@dataclass(slots=True)
class Reach:
    """How far back the events go that were put into a ledger from elsewhere."""

    fees: int = FOREVER
    calls: int = FOREVER
    plans: set[str] = field(default_factory=set)

    def note(self, event: UsageEvent, cutoff: int) -> None:
        """`cutoff` is that of the ledger which it came from."""
        if event.plan is None:
            self.calls = min(self.calls, micros(event.request_started_at))
        else:
            self.fees = min(self.fees, max(micros(event.request_started_at), cutoff))
            self.plans.add(event.event_id)

    def restore_fees(self, target: Store) -> None:
        """If they are its archive: calls from before its date, with all its plans of that time.

        The date is the whole ledger's, so other events must not move it. That would give fees with no costs.
        """
        if (undone := max(self.fees, self.calls)) < FOREVER:
            with target.writing() as session:
                older = session.execute("SELECT event_id FROM ledger_plans WHERE at < ?", [date := cutoff(session)])
                if self.plans.issuperset([id for (id,) in older]) and date > undone:
                    session.execute("UPDATE ledger_prunings SET cutoff = ? WHERE cutoff > ?", (self.fees, undone))
