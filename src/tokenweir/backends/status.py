"""The fleet's live state, as users see it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from tokenweir.backends.bucket import Bucket, refill, rule_of, split_name
from tokenweir.backends.protocol import Batch, Override, Plan, Reading, customer_of


@dataclass(frozen=True, slots=True)
class BucketStatus:
    metric: str
    per_seconds: int
    level: float
    """What is available now. Negative while in debt."""
    limit: float
    """The limit in force."""
    configured_limit: float
    override: float | None
    resets_at: datetime | None = None
    """For a calendar quota, as `remaining()` reports it."""

    @classmethod
    def of(cls, name: str, bucket: Bucket, resets_at: datetime | None = None) -> Self:
        return cls(*split_name(name), bucket.level, bucket.limit, bucket.configured, bucket.override or None, resets_at)


@dataclass(frozen=True, slots=True)
class FamilyStatus:
    model_family: str
    buckets: tuple[BucketStatus, ...]
    in_flight: int
    waiting_workers: int
    longest_wait_seconds: float
    paused_seconds: float
    """What is left of a pause that the provider asked for."""


def describe(readings: list[Reading]) -> list[FamilyStatus]:
    families = (_family(reading) for reading in readings if customer_of(reading.family) is None)
    return sorted(families, key=lambda family: family.model_family)


def _family(reading: Reading) -> FamilyStatus:
    buckets = []
    for name in sorted(reading.state.buckets, key=split_name):
        bucket = reading.state.buckets[name]
        refill(bucket, rule_of(name, bucket), reading.now, reading.now)
        buckets.append(BucketStatus.of(name, bucket))
    waits = [reading.now - ticket.since for ticket in reading.state.tickets.values() if ticket.expires > reading.now]
    paused = max(reading.state.paused_until - reading.now, 0.0)
    return FamilyStatus(reading.family, tuple(buckets), reading.in_flight, len(waits), max(waits, default=0.0), paused)


def override_batch(readings: list[Reading], family: str, metric: str, window: int | None, limit: float) -> Batch:
    """Set an override, or with 0 clear it, without the workers' configuration. Raises `ValueError`."""
    buckets = next((reading.state.buckets for reading in readings if reading.family == family), None)
    if buckets is None:
        known = ", ".join(family.model_family for family in describe(readings)[:20]) or "none yet"
        raise ValueError(f"no worker has used the family {family!r} under this prefix; there are: {known}")
    names = [name for name in buckets if split_name(name)[0] == metric and window in (None, split_name(name)[1])]
    if len(names) != 1:
        known = ", ".join("{} per {} s".format(*split_name(name)) for name in sorted(buckets))
        problem = "has several windows, so name one" if names else "is not such a quota"
        raise ValueError(f"{metric!r} {problem}; {family!r} has {known}")
    plan = Plan(family, (rule_of(names[0], buckets[names[0]]),), lifetime=1e9)  # So that no record expires.
    return Batch(plan, "operator", overrides=[Override(names[0], limit)])
