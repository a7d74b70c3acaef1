"""The arithmetic of one bucket. `lua/bucket.lua` is its twin, and a property test holds them equal.

Time is an argument. `now` drives refill. `stamp` orders events: it grows with every transaction on
a family, even when the clock stands still or steps back.
"""

import msgspec


class Rule(msgspec.Struct, array_like=True, frozen=True):
    """A quota as a backend sees it."""

    name: str
    limit: float
    window: int
    pause: float
    """How long refill rests once a full bucket is drawn on: the room left for network jitter."""


class Bucket(msgspec.Struct, array_like=True):
    level: float
    """Negative while the bucket is in debt."""
    refill_from: float
    """Refill is counted up to this time. It never moves back, and lies ahead during a pause."""
    full_at: float
    """The stamp at which the bucket was last found full."""
    configured: float
    """The limit in the configuration of the last worker to call."""
    override: float = 0
    """A limit set at run time for the whole fleet, or 0."""
    override_at: float = 0

    @property
    def limit(self) -> float:
        return self.override or self.configured


def bucket_name(metric: str, per_seconds: int) -> str:
    return f"{metric}/{per_seconds}"


def split_name(name: str) -> tuple[str, int]:
    metric, _, window = name.rpartition("/")
    return metric, int(window)


def refill(bucket: Bucket, rule: Rule, now: float, stamp: float) -> None:
    bucket.configured = rule.limit
    limit = bucket.override or rule.limit
    if now > bucket.refill_from:
        bucket.level += (now - bucket.refill_from) * limit / rule.window
        bucket.refill_from = now
    if bucket.level >= limit:
        bucket.level = limit
        bucket.full_at = stamp


def draw(bucket: Bucket, rule: Rule, amount: float, now: float) -> None:
    """Take `amount`, into debt if need be."""
    if amount > 0:
        if bucket.level >= (bucket.override or rule.limit):
            bucket.refill_from = max(bucket.refill_from, now + rule.pause)
        bucket.level -= amount


def settle(bucket: Bucket, rule: Rule, unused: float, granted: float, now: float, stamp: float) -> None:
    """Give back `unused` from a reservation stamped `granted`; a negative amount is an overrun."""
    if unused < 0:
        draw(bucket, rule, -unused, now)
    elif granted >= bucket.full_at:  # Otherwise refill has already replaced it.
        bucket.level += unused
        refill(bucket, rule, now, stamp)


def seconds_until(bucket: Bucket, rule: Rule, level: float, now: float) -> float:
    """How long refill alone takes to supply `level`."""
    if bucket.level >= level:
        return 0.0
    return max(bucket.refill_from - now, 0.0) + (level - bucket.level) * rule.window / bucket.limit
