"""The fleet's live state, as users see it."""

from dataclasses import dataclass

from tokenweir.backends.bucket import Bucket, Rule, refill, split_name
from tokenweir.backends.protocol import Batch, Override, Plan, Reading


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


@dataclass(frozen=True, slots=True)
class FamilyStatus:
    model_family: str
    buckets: tuple[BucketStatus, ...]
    in_flight: int
    waiting_workers: int
    longest_wait_seconds: float


def describe(readings: list[Reading]) -> list[FamilyStatus]:
    return [_family(reading) for reading in sorted(readings, key=lambda reading: reading.family)]


def rule_of(name: str, bucket: Bucket) -> Rule:
    """The rule that a stored bucket last ran under, for those who do not have the configuration."""
    return Rule(name, bucket.configured, split_name(name)[1], 0)


def _family(reading: Reading) -> FamilyStatus:
    buckets = []
    for name in sorted(reading.state.buckets, key=split_name):
        bucket = reading.state.buckets[name]
        refill(bucket, rule_of(name, bucket), reading.now, reading.now)
        buckets.append(
            BucketStatus(*split_name(name), bucket.level, bucket.limit, bucket.configured, bucket.override or None)
        )
    waits = [reading.now - ticket.since for ticket in reading.state.tickets.values() if ticket.expires > reading.now]
    return FamilyStatus(reading.family, tuple(buckets), reading.in_flight, len(waits), max(waits, default=0.0))


def override_batch(readings: list[Reading], family: str, metric: str, window: int | None, limit: float) -> Batch:
    """Set an override, or with 0 clear it, without the workers' configuration. Raises `ValueError`."""
    buckets = next((reading.state.buckets for reading in readings if reading.family == family), None)
    if buckets is None:
        known = ", ".join(sorted(reading.family for reading in readings)[:20]) or "none yet"
        raise ValueError(f"no worker has used the family {family!r} under this prefix; there are: {known}")
    names = [name for name in buckets if split_name(name)[0] == metric and window in (None, split_name(name)[1])]
    if len(names) != 1:
        known = ", ".join("{} per {} s".format(*split_name(name)) for name in sorted(buckets))
        problem = "has several windows, so name one" if names else "is not such a quota"
        raise ValueError(f"{metric!r} {problem}; {family!r} has {known}")
    plan = Plan(family, (rule_of(names[0], buckets[names[0]]),), lifetime=1e9)  # So that no record expires.
    return Batch(plan, "operator", overrides=[Override(names[0], limit)])
