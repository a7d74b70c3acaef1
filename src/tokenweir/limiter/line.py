"""One process's queue for one family.

Higher priorities go first, and within one priority it is first come, first served. So that none is
starved, the first of each priority goes before everything once it has been first for long enough.
The clock runs from reaching that place and not from arriving: otherwise a deep backlog of batch work
would all be overdue at once, and interactive calls would wait behind it.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from itertools import chain, islice

from tokenweir.limiter.jobs import Claim

OVERDUE = 1_000
"""Above any priority that a caller can give."""


class Line:
    """No operation on one claim costs more as the line grows."""

    def __init__(self) -> None:
        self.demand: defaultdict[str, float] = defaultdict(float)
        """What the claims that are marked as waiting ask for, by metric."""
        self._queues: dict[int, OrderedDict[str, Claim]] = {}
        """By priority, highest first. Joining or leaving is one step, so an interrupt cannot leave it half done."""

    @property
    def size(self) -> int:
        return sum(map(len, self._queues.values()))

    def __iter__(self) -> Iterator[Claim]:
        """Over a copy, so that claims can be removed on the way."""
        return iter(self.first(self.size))

    def add(self, claim: Claim) -> None:
        if claim.priority not in self._queues:
            self._queues = dict(sorted([*self._queues.items(), (claim.priority, OrderedDict())], reverse=True))
        self._queues[claim.priority][claim.id] = claim

    def remove(self, claim: Claim) -> bool:
        queue = self._queues.get(claim.priority)
        if queue is None or queue.pop(claim.id, None) is None:
            return False
        if not self.size:
            self.demand.clear()
        elif claim.waiting:
            for metric, amount in claim.usage.items():
                self.demand[metric] -= amount
        return True

    def head(self) -> Claim | None:
        for queue in filter(None, self._queues.values()):
            return next(iter(queue.values()))
        return None

    def first(self, count: int) -> list[Claim]:
        return list(islice(chain.from_iterable(map(OrderedDict.values, self._queues.values())), count))

    def promote_overdue(self, patience: float, now: float) -> None:
        for priority, queue in [entry for entry in self._queues.items() if entry[1]]:
            claim = next(iter(queue.values()))
            if claim.first_since is None:
                claim.first_since = now
            elif priority != OVERDUE and claim.waiting and now - claim.first_since >= patience:
                self.remove(claim)
                claim.priority, claim.waiting = OVERDUE, False
                self.add(claim)
                self.mark_waiting()

    def mark_waiting(self) -> None:
        """Tell the newcomers that the head is blocked. They are always at the back of their queues."""
        for queue in self._queues.values():
            for claim in reversed(queue.values()):
                if claim.waiting:
                    break
                claim.waiting = True
                for metric, amount in claim.usage.items():
                    self.demand[metric] += amount
                claim.notify()
