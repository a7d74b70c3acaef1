"""How a family's quotas map onto buckets."""

import time
from dataclasses import dataclass, field
from math import inf

from tokenweir.backends.bucket import Rule, bucket_name
from tokenweir.backends.protocol import Plan
from tokenweir.config import PerModelConfig
from tokenweir.limiter.options import Options
from tokenweir.limiter.usage import Usage
from tokenweir.quotas import Quota, SecondsIn
from tokenweir.reservation import BucketId

_LONG_SLICE = 10
_LEAST_STEPPED_PAUSE = 0.05
_CROWDED_SHARE = 0.7


@dataclass(frozen=True, slots=True)
class Shape:
    """What wrapped calls have found out about how the provider limits a family."""

    counts_per_window: bool = False
    request_slice: int | None = None
    reported: dict[BucketId, float] = field(default_factory=dict)
    """The limits in the provider's headers."""
    trial_rate: float = 1
    """Requests at a time, for a family that has no quotas and has not yet been told any."""
    is_crowded: bool = False
    """The fleet was paused lately. Slices are too short to correct from headers, so they leave room for others."""


class Layout:
    """One version of a family's configuration. A live change makes a new one."""

    def __init__(self, family: str, config: PerModelConfig, options: Options, shape: Shape | None = None) -> None:
        self.config = config
        self.shape = shape
        self.quotas = _shaped(config, shape) if shape else tuple(config.quotas)
        self.bucket_ids = tuple((quota.metric, quota.per_seconds) for quota in self.quotas)
        self.metrics = tuple(quota.metric for quota in self.quotas)
        self.metric_set = frozenset(quota.metric for quota in config.quotas)
        """What a caller's usage must name."""
        rules = tuple(_rule(quota, options.refill_pause_seconds, shape) for quota in self.quotas)
        self.plan = Plan(family, rules, options.max_reservation_lifetime_seconds, config.max_concurrency or 0)
        self.is_limited = bool(rules or config.max_concurrency)
        self.is_stepped = any(rule.stepped for rule in rules)
        self.has_calendar = any(rule.resets for rule in rules)
        self.is_simple = not (self.has_calendar or config.max_concurrency)
        """Whether a grant needs nothing but the buckets."""
        self.renew_at = min((rule.resets[2] for rule in rules if rule.resets), default=inf)
        """The time of day by which the calendars' resets must be worked out again."""
        shortest = min((rule.window for rule in rules if rule.window > 1), default=1 if rules else 60)
        self.patience = options.priority_patience_seconds or min(max(shortest / 6, 1), 10)

    def amounts(self, usage: Usage) -> list[float]:
        """`usage` by bucket. A metric that was added after the request was made costs nothing."""
        return [usage.get(metric, 0) for metric in self.metrics]

    def follows(self, config: PerModelConfig) -> bool:
        return self.config.quotas == config.quotas and self.config.max_concurrency == config.max_concurrency


def _rule(quota: Quota, pause: float | None, shape: Shape | None) -> Rule:
    name, window = bucket_name(quota.metric, quota.per_seconds), quota.per_seconds
    if quota.resets:
        return Rule(name, quota.limit, window, 0, True, quota._resets_around(time.time()))
    stepped = bool(shape and shape.counts_per_window and window <= SecondsIn.MINUTE)
    if pause is None:
        pause = max(min(window / 100, 1.0), _LEAST_STEPPED_PAUSE if stepped else 0)
    return Rule(name, quota.limit, window, pause, stepped)


def _shaped(config: PerModelConfig, shape: Shape) -> tuple[Quota, ...]:
    quotas = {(quota.metric, quota.per_seconds): quota for quota in config.quotas}
    for (metric, window), limit in shape.reported.items():
        known = quotas.get((metric, window))
        if config.quotas.is_learned or (known and not known.resets and limit < known.limit):
            quotas[metric, window] = Quota(metric=metric, limit=limit, per_seconds=window)
    if config.quotas.is_learned and not quotas:
        seconds = 2 if shape.request_slice == 1 else 1  # Not the bucket of the workers that have learned a slice.
        return (Quota(metric="requests", limit=shape.trial_rate, per_seconds=seconds),)
    for (metric, window), quota in list(quotas.items()):
        if metric == "requests" and shape.request_slice and window <= SecondsIn.MINUTE:
            for seconds in (shape.request_slice, _LONG_SLICE):
                if seconds < window and (limit := quota.limit * seconds // window):
                    limit = max(limit * _CROWDED_SHARE // 1, 1) if shape.is_crowded else limit
                    quotas.setdefault((metric, seconds), Quota(metric=metric, limit=limit, per_seconds=seconds))
                    break
    return tuple(quotas[id] for id in sorted(quotas))
