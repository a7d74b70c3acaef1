"""What a limiter can tell of itself without asking its backend."""

from datetime import UTC, datetime
from time import monotonic
from typing import TYPE_CHECKING, Any

from tokenweir.backends.protocol import customer_of
from tokenweir.backends.status import BucketStatus
from tokenweir.errors import AcquireTimeoutError
from tokenweir.limiter.jobs import Claim, Levels
from tokenweir.limiter.lane import Lane

if TYPE_CHECKING:
    from tokenweir.limiter.core import Core


def levels(lane: Lane, now: float) -> Levels:
    layout = lane.layout
    pairs = lane.mirror.buckets(layout.plan, now)
    return {id: bucket.level for id, (bucket, _) in zip(layout.bucket_ids, pairs, strict=True)}


def remaining(lane: Lane) -> list[BucketStatus]:
    found = []
    for bucket, rule in lane.mirror.buckets(lane.layout.plan, monotonic()):
        resets_at = next((datetime.fromtimestamp(at, UTC) for at in rule.resets if at > bucket.refill_from), None)
        found.append(BucketStatus.of(rule.name, bucket, resets_at))
    return found


def timeout_error(claim: Claim, now: float) -> AcquireTimeoutError:
    lane, layout = claim.lane, claim.lane.layout
    customer = customer_of(claim.family)
    owner = f"customer {customer!r}" if customer else repr(claim.family)

    def because(reason: str, **facts: Any) -> AcquireTimeoutError:
        message = f"no capacity for {owner} within {max(claim.deadline - claim.arrived, 0):.3g} s: {reason}"
        family = claim.model if customer else claim.family
        return AcquireTimeoutError(message, model_family=family, customer_id=customer, **facts)

    if not claim.waiting:
        return because("the backend had not answered")
    # A retry joins the back of the line, so it waits for all that is in it now.
    waits = lane.mirror.waits(layout.plan, layout.amounts(lane.line.demand), lane.worker, now)
    rows = zip(waits, lane.mirror.limits(layout.plan), layout.bucket_ids, strict=True)
    wait, limit, (metric, window) = max(rows, default=(0.0, 0.0, ("", 0)))
    if (paused := lane.mirror.paused_for(now)) > wait:
        return because(f"the provider asked for a pause; retry in {paused:,.2f} s", retry_after=paused)
    if not wait and layout.plan.concurrency:
        return because(f"max_concurrency={layout.plan.concurrency} calls are in flight")
    reason = f"the quota of {limit:,.10g} {metric} per {window} s is used up; retry in {wait:,.2f} s"
    return because(reason, metric=metric, per_seconds=window, retry_after=wait)


def snapshot(core: "Core", backend_type: str) -> dict[str, Any]:
    core.check_process()
    now = monotonic()
    with core.lock:
        core.forget_abandoned(now)
        lanes = list(core.registry.lanes.values())
        waiters = sum(lane.line.size for lane in core.lanes())
        in_flight = max(len(core.claims) - waiters, 0)
    down = [lane for lane in lanes if lane.link.down]
    return {
        "in_flight_reservations": in_flight,
        "model_families": len(lanes),
        "backend_type": backend_type,
        "marker_count_estimate": in_flight,
        "refund_dedup_count_estimate": 0,
        "waiters": waiters,
        "buckets": [row for lane in lanes for row in _bucket_rows(lane, now)],
        "backend": {
            "available": not down,
            "on_outage": core.options.on_outage,
            "unavailable_families": [lane.layout.plan.family for lane in down],
            "error": type(down[0].link.error).__name__ if down else None,
        },
        "telemetry": core.recorder.stats() if core.recorder else None,
    }


def _bucket_rows(lane: Lane, now: float) -> list[dict[str, Any]]:
    layout = lane.layout
    pairs = lane.mirror.buckets(layout.plan, now) if lane.mirror.seen() or lane.link.down else []
    return [
        {
            "model_family": layout.plan.family,
            "metric": metric,
            "per_seconds": window,
            "limit": bucket.limit,
            "level": bucket.level,
        }
        for (metric, window), (bucket, _) in zip(layout.bucket_ids, pairs, strict=False)
    ]
