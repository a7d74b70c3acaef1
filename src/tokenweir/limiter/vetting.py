"""Reasons to refuse a claim at once, since waiting would not help."""

from datetime import UTC, datetime

from tokenweir.backends.protocol import customer_of
from tokenweir.errors import BudgetExceededError, RequestTooLargeError
from tokenweir.limiter.jobs import Claim
from tokenweir.limiter.layout import Layout
from tokenweir.limiter.mirror import Mirror


def too_large(claim: Claim, layout: Layout, limits: list[float]) -> RequestTooLargeError | None:
    for (metric, window), limit in zip(layout.bucket_ids, limits, strict=True):
        if claim.usage.get(metric, 0) > limit:
            return RequestTooLargeError(
                model_family=claim.model if customer_of(claim.family) else claim.family,
                customer_id=customer_of(claim.family),
                metric=metric,
                per_seconds=window,
                requested=claim.usage[metric],
                limit=limit,
            )
    return None


def spent(claim: Claim, layout: Layout, mirror: Mirror, now: float) -> BudgetExceededError | None:
    """A calendar quota is not waited for: its reset may be weeks away."""
    for (bucket, rule), metric in zip(mirror.buckets(layout.plan, now), layout.metrics, strict=True):
        if rule.resets and bucket.returns and bucket.level < claim.usage.get(metric, 0):
            return BudgetExceededError(
                model_family=None if customer_of(claim.family) else claim.family,
                customer_id=customer_of(claim.family),
                metric=metric,
                limit=bucket.limit,
                remaining=max(bucket.level, 0),
                resets_at=datetime.fromtimestamp(bucket.returns[-1].at, UTC),
            )
    return None
