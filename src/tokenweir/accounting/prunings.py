"""The date before which a ledger was pruned. Its monthly fees count only from there, as its costs do.

The date travels with the events, in a copy or an export, so that fees and costs stay together wherever they go.
"""

from dataclasses import dataclass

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


def adopt(target: Store, cutoff: int) -> None:
    """Only an empty ledger takes another's date. One that has events, as an archive does, keeps its own fees."""
    if cutoff:
        with target.writing() as session:
            if not list(session.execute("SELECT 1 FROM ledger_events LIMIT 1")):
                record(session, cutoff)


@dataclass(slots=True)
class Reach:
    """How far back the events go that were put into a ledger from elsewhere."""

    fees: int = FOREVER
    calls: int = FOREVER

    def note(self, event: UsageEvent, cutoff: int) -> None:
        """`cutoff` is that of the ledger which it came from."""
        if event.plan is None:
            self.calls = min(self.calls, micros(event.request_started_at))
        else:
            self.fees = min(self.fees, max(micros(event.request_started_at), cutoff))

    def restore_fees(self, target: Store) -> None:
        """Calls that return from before the target's date bring back the fees that stood beside them."""
        if (undone := max(self.fees, self.calls)) < FOREVER:
            with target.writing() as session:
                if cutoff(session) > undone:
                    session.execute("UPDATE ledger_prunings SET cutoff = ? WHERE cutoff > ?", (self.fees, undone))
