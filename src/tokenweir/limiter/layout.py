"""How a family's quotas map onto buckets, and usage onto both."""

from collections.abc import Mapping, Set

from tokenweir import _checks
from tokenweir.backends.bucket import Rule, bucket_name
from tokenweir.backends.protocol import Plan
from tokenweir.quotas import UsageQuotas

Usage = dict[str, float]

_SPLIT = frozenset({"input_tokens", "output_tokens"})
_MOST_METRICS = 1_000


class Layout:
    """One version of a family's configuration. A live change makes a new one."""

    __slots__ = ("bucket_ids", "metric_set", "metrics", "plan", "quotas")

    def __init__(self, family: str, quotas: UsageQuotas, lifetime: float, pause: float | None) -> None:
        self.quotas = quotas
        self.bucket_ids = tuple((quota.metric, quota.per_seconds) for quota in quotas)
        self.metrics = tuple(quota.metric for quota in quotas)
        self.metric_set = frozenset(self.metrics)
        rules = tuple(
            Rule(
                bucket_name(quota.metric, quota.per_seconds),
                quota.limit,
                quota.per_seconds,
                min(quota.per_seconds / 100, 1.0) if pause is None else pause,
            )
            for quota in quotas
        )
        self.plan = Plan(family, rules, lifetime)

    def amounts(self, usage: Usage) -> list[float]:
        """`usage` by bucket. A metric that was added after the request was made costs nothing."""
        return [usage.get(metric, 0) for metric in self.metrics]


def checked(usage: Mapping[str, float], what: str = "usage") -> Usage:
    """A private copy of `usage`. Raises `ValueError` unless every amount is finite and not negative."""
    if type(usage) is not dict and not isinstance(usage, Mapping):
        raise ValueError(f"{what} must map metrics to amounts, not be a {type(usage).__name__}")
    if len(usage) > _MOST_METRICS:
        raise ValueError(f"{what} may name at most {_MOST_METRICS} metrics, not {len(usage)}")
    copy = dict(usage)
    for metric, value in copy.items():
        if type(value) is not int or not 0 <= value <= _checks.MAX_AMOUNT or type(metric) is not str:
            return {
                _checks.name(metric, f"a metric in {what}"): _checks.amount(value, f"{what}[{metric!r}]")
                for metric, value in copy.items()
            }
    return copy


def matched(usage: Usage, metrics: Set[str], what: str = "usage") -> Usage:
    """`usage` with exactly `metrics` as its keys; with no metrics, as for an unlimited model, any do."""
    if usage.keys() == metrics or not metrics:
        return usage
    given = usage
    if "tokens" in metrics and usage.keys() >= _SPLIT:
        total = {"tokens": usage["input_tokens"] + usage["output_tokens"]}
        usage = total | {name: value for name, value in usage.items() if name in metrics or name not in _SPLIT}
        if usage.keys() == metrics:
            return usage
    raise ValueError(f"{what} has the keys {sorted(given)}, but the quotas need exactly {sorted(metrics)}")
