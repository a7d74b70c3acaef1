"""One process's queue for one family."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from itertools import islice

from tokenweir.limiter.jobs import Claim


class Line:
    """First come, first served. No operation on one claim costs more as the line grows."""

    def __init__(self) -> None:
        self.claims: OrderedDict[str, Claim] = OrderedDict()
        self.demand: defaultdict[str, float] = defaultdict(float)
        """What the claims that are marked as waiting ask for, by metric."""

    def __iter__(self) -> Iterator[Claim]:
        """Over a copy, so that claims can be removed on the way."""
        return iter(list(self.claims.values()))

    def add(self, claim: Claim) -> None:
        self.claims[claim.id] = claim

    def remove(self, claim: Claim) -> bool:
        if self.claims.pop(claim.id, None) is None:
            return False
        if not self.claims:
            self.demand.clear()
        elif claim.waiting:
            for metric, amount in claim.usage.items():
                self.demand[metric] -= amount
        return True

    def head(self) -> Claim | None:
        return next(iter(self.claims.values()), None)

    def first(self, count: int) -> list[Claim]:
        return list(islice(self.claims.values(), count))

    def mark_waiting(self) -> None:
        """Tell the newcomers that the head is blocked. They are always at the back."""
        for claim in reversed(self.claims.values()):
            if claim.waiting:
                break
            claim.waiting = True
            for metric, amount in claim.usage.items():
                self.demand[metric] += amount
            claim.notify()
