"""Buckets in this process's memory."""

import copy
import threading
import time
from collections.abc import Callable

from tokenweir.backends.bucket import draw, rule_of, seconds_until, settle
from tokenweir.backends.engine import advance, apply_batch
from tokenweir.backends.feedback import is_blind
from tokenweir.backends.protocol import Batch, Plan, Reading, Reply, customer_of
from tokenweir.backends.state import FamilyState

_SWEEP_EVERY = 60.0


class _Family:
    __slots__ = ("lifetime", "records", "state")

    def __init__(self) -> None:
        self.state = FamilyState()
        self.records: dict[str, float] = {}
        self.lifetime = 0.0

    def expire_records(self, now: float) -> None:
        self.records = {id: stamp for id, stamp in self.records.items() if stamp >= now - self.lifetime}

    def is_at_rest(self, now: float) -> bool:
        """Whether a new family would behave the same."""
        for name, bucket in self.state.buckets.items():
            if bucket.override or seconds_until(bucket, rule_of(name, bucket), bucket.limit, self.state.stamp) > (
                now - self.state.stamp
            ):
                return False
        return not self.records and self.state.paused_until < now


class MemoryBackendBuilder:
    """Buckets for one process. Limiters that are given the same builder share its quotas.

    It never blocks, so it serves `RateLimiter` and `SyncRateLimiter` alike. `clock` stands in for
    `time.time`,
    for tests that move time by hand. `sleep_interval` is accepted and ignored.
    """

    name = "memory"

    def __init__(self, *, clock: Callable[[], float] | None = None, sleep_interval: object = None) -> None:
        self._clock = clock or time.time  # Calendars need the time of day, and refill must go on during sleep.
        self._lock = threading.Lock()
        self._families: dict[str, _Family] = {}
        self._sweep_at = 0.0

    def apply(self, batch: Batch) -> Reply:
        with self._lock:
            now = self._clock()
            if now >= self._sweep_at:
                self._sweep(now)
            family = self._families.get(batch.plan.family)
            if family is None:
                family = self._families[batch.plan.family] = _Family()
            family.lifetime = batch.plan.lifetime
            return apply_batch(family.state, family.records, batch, now)

    def _take_now(self, plan: Plan, id: str, amounts: list[float]) -> FamilyState | None:
        """Grant a take if no one is waiting and it fits. `None` means: send it in a batch."""
        with self._lock:
            now = self._clock()
            family = self._families.get(plan.family)
            if family is None or family.state.tickets or now >= self._sweep_at or now < family.state.paused_until:
                return None
            pairs = advance(family.state, plan, now)
            if family.state.outside and is_blind(pairs, family.state.outside, now):
                return None
            for index, (bucket, _) in enumerate(pairs):
                if bucket.level < amounts[index]:
                    return None
            for index, (bucket, rule) in enumerate(pairs):
                draw(bucket, rule, amounts[index], now, family.state.stamp)
            family.records[id] = family.state.stamp
            return family.state

    def _refund_now(self, plan: Plan, id: str, unused: list[float]) -> bool:
        """Apply a refund whose record is live. `False` means: send it in a batch."""
        with self._lock:
            now = self._clock()
            family = self._families.get(plan.family)
            if family is None:
                return False
            granted = family.records.pop(id, None)
            if granted is None or granted < now - plan.lifetime:
                return False
            for index, (bucket, rule) in enumerate(advance(family.state, plan, now)):
                if unused[index]:
                    settle(bucket, rule, unused[index], granted, now, family.state.stamp)
            return True

    def read(self) -> list[Reading]:
        with self._lock:
            now = self._clock()
            for family in self._families.values():
                family.expire_records(now)
            return [
                Reading(name, now, copy.deepcopy(family.state), len(family.records))
                for name, family in self._families.items()
                if customer_of(name) is None
            ]

    def close(self) -> None:
        """There is nothing to release, and other limiters may still use the buckets."""

    def _sweep(self, now: float) -> None:
        self._sweep_at = now + _SWEEP_EVERY
        for name, family in list(self._families.items()):
            family.expire_records(now)
            idle = customer_of(name) or family.state.stamp < now - family.lifetime
            if idle and family.is_at_rest(now):
                del self._families[name]


class SyncMemoryBackendBuilder(MemoryBackendBuilder):
    """The same as `MemoryBackendBuilder`, under the name that matches the other sync backends."""
