"""The usage event of a settled claim."""

from datetime import UTC, datetime, timedelta
from time import monotonic

from tokenweir.limiter.jobs import Claim
from tokenweir.limiter.usage import Usage
from tokenweir.telemetry.event import UsageEvent


def counted(usage: Usage) -> UsageEvent:
    """An event with whichever token counts the metrics of `usage` give."""
    tokens_in, tokens_out, total = (
        None if (amount := usage.get(metric)) is None else round(amount)
        for metric in ("input_tokens", "output_tokens", "tokens")
    )
    if tokens_in is not None and tokens_out is not None:
        total = tokens_in + tokens_out
    return UsageEvent(input_tokens=tokens_in, output_tokens=tokens_out, total_tokens=total)


def settled(claim: Claim, charged: Usage, event: UsageEvent) -> UsageEvent:
    """Add to `event` what only the limiter knows."""
    granted_at = claim.arrived if claim.granted_at is None else claim.granted_at
    if event.latency_ms is None:
        latency = monotonic() - granted_at
        event.response_completed_at = now = datetime.now(UTC)
        event.request_started_at = now - timedelta(seconds=latency)
        event.latency_ms = round(latency * 1000, 3)
    event.wait_ms = round((granted_at - claim.arrived) * 1000, 3)
    event.model = event.model or claim.model
    event.model_family = claim.family
    event.reservation_id = claim.id
    event.request_id = claim.request_id
    event.reserved, event.charged = claim.usage, charged
    if claim.watched:  # A wrapped call works out every metric, whichever of them have quotas.
        metrics = [metric for metric in claim.usage if metric in claim.layout.metrics] or ["requests", "tokens"]
        event.reserved = {metric: claim.usage[metric] for metric in metrics}
        event.charged = {metric: charged.get(metric, 0) for metric in metrics}
    return event
