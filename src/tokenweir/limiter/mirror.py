"""A worker's last view of a family.

It explains timeouts, fills `snapshot_state()`, stands in for the backend during an outage, and is
offered back when the backend turns out to have lost or missed some history.
"""

import copy
import time
from math import inf

from msgspec.structs import replace

from tokenweir.backends.bucket import Bucket, Rule, draw, seconds_until, settle
from tokenweir.backends.engine import advance
from tokenweir.backends.protocol import Plan, Recollection, Reply
from tokenweir.backends.state import FamilyState


class Mirror:
    """Times are the worker's monotonic clock. `share` is the part of each quota it may use alone."""

    def __init__(self, share: float) -> None:
        self.state = FamilyState()
        self.lost_at = -inf
        """When the backend was last found to have lost state."""
        self.must_restore = False
        self._share = share
        self._offset = time.time() - time.monotonic()
        self._alone: FamilyState | None = None

    def update(self, reply: Reply, now: float) -> None:
        self.state = reply.state
        self._offset = reply.now - now
        self.must_restore = False
        self._alone = None

    def note_loss(self, reply: Reply, now: float) -> None:
        self._offset = reply.now - now  # The monotonic clock stands still while a machine sleeps.
        self.must_restore, self.lost_at = True, now

    def seen(self) -> tuple[float, float] | None:
        return (self.state.born, self.state.stamp) if self.state.born else None

    def paused_for(self, now: float) -> float:
        return max(self.state.paused_until - self._offset - now, 0.0)

    def limits(self, plan: Plan) -> list[float]:
        known = self.state.buckets
        return [(rule.name in known and known[rule.name].override) or rule.limit for rule in plan.rules]

    def buckets(self, plan: Plan, now: float) -> list[tuple[Bucket, Rule]]:
        """Copies of the buckets, refilled up to `now`."""
        return advance(_copy(self._alone or self.state), plan, now + self._offset)

    def waits(self, plan: Plan, amounts: list[float], worker: str, now: float) -> list[float]:
        """For each bucket, how long refill takes to cover `amounts` and the other workers' tickets."""
        tickets = [ticket for holder, ticket in list(self.state.tickets.items()) if holder != worker]
        if self._alone:
            tickets, amounts = [], [amount / self._share for amount in amounts]
        return [
            seconds_until(
                bucket,
                rule,
                amount + sum(ticket.amounts.get(rule.name, 0) for ticket in tickets),
                now + self._offset,
            )
            for (bucket, rule), amount in zip(self.buckets(plan, now), amounts, strict=True)
        ]

    def recollect(self, plan: Plan, now: float) -> list[Recollection]:
        # Debt run up alone is a guess about the other workers, so only debt that was seen is passed on.
        seen = advance(_copy(self.state), plan, now + self._offset)
        return [
            Recollection(min(known.level, max(guess.level, 0)), known.override, known.override_at)
            for (known, _), (guess, _) in zip(seen, self.buckets(plan, now), strict=True)
        ]

    # While alone, the worker keeps whole buckets and assumes that the others use theirs as it does:
    # each unit it takes costs 1/share.

    def wait_alone(self, plan: Plan, amounts: list[float], now: float) -> float:
        """A request larger than the whole share waits for a full bucket, then runs it into debt."""
        _, pairs = self._advance_alone(plan, now)
        waits = (
            seconds_until(bucket, rule, min(amount / self._share, bucket.limit), now + self._offset)
            for (bucket, rule), amount in zip(pairs, amounts, strict=True)
        )
        return max(waits, default=0.0)

    def take_alone(self, plan: Plan, amounts: list[float], now: float) -> None:
        state, pairs = self._advance_alone(plan, now)
        self.must_restore = True
        for (bucket, rule), amount in zip(pairs, amounts, strict=True):
            draw(bucket, rule, amount / self._share, now + self._offset, state.stamp)

    def settle_alone(self, plan: Plan, unused: list[float], granted_at: float, now: float) -> None:
        state, pairs = self._advance_alone(plan, now)
        granted = granted_at + self._offset + 1e-3  # Stamps run a little ahead when calls come close.
        for (bucket, rule), amount in zip(pairs, unused, strict=True):
            settle(bucket, rule, amount / self._share, granted, now + self._offset, state.stamp)

    def _advance_alone(self, plan: Plan, now: float) -> tuple[FamilyState, list[tuple[Bucket, Rule]]]:
        if self._alone is None:
            self._alone = _copy(self.state)
        return self._alone, advance(self._alone, plan, now + self._offset)


def _copy(state: FamilyState) -> FamilyState:
    buckets = {
        name: replace(bucket, returns=list(map(copy.copy, bucket.returns)))
        for name, bucket in list(state.buckets.items())
    }
    return FamilyState(born=state.born, stamp=state.stamp, buckets=buckets)
