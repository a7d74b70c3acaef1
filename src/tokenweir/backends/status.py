"""The fleet's live state, as users see it."""

from dataclasses import dataclass

from tokenweir.backends.bucket import Bucket, Rule, refill, split_name
from tokenweir.backends.protocol import Reading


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
