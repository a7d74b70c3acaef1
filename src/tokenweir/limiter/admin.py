"""Operations on a limiter as a whole: overrides, what is left, forgetting and closing."""

from time import monotonic

from tokenweir import _checks
from tokenweir.backends.bucket import bucket_name
from tokenweir.backends.protocol import Override
from tokenweir.backends.status import BucketStatus
from tokenweir.limiter import views
from tokenweir.limiter.core import Core
from tokenweir.limiter.jobs import Job, LimitChange
from tokenweir.limiter.steps import Steps, Wait
from tokenweir.telemetry.context import as_text


def change_limit(core: Core, model: str, metric: str, per_seconds: int, value: float) -> Steps:
    """Override a limit, or with 0 clear the override."""
    core.check_open()
    lane, _ = core.registry.resolve(model)
    window = _checks.whole(per_seconds, "per_seconds")
    if (metric, window) not in lane.layout.bucket_ids:
        known = ", ".join(f"{name} per {seconds} s" for name, seconds in lane.layout.bucket_ids)
        raise ValueError(f"{model!r} has no quota on {metric!r} per {window} s; it has {known or 'none'}")
    return core.complete((lane, LimitChange(Override(bucket_name(metric, window), value))))


def remaining(core: Core, customer_id: str | None, model: str | None, into: list[BucketStatus]) -> Steps:
    core.check_open()
    if (customer_id is None) == (model is None):
        raise ValueError("ask about either a customer_id or a model")
    if model is not None:
        lane, _ = core.registry.resolve(model)
    elif core.budgets and (quotas := core.budgets.quotas(as_text(customer_id))):
        lane = core.budget_lanes.lane(as_text(customer_id), quotas)
    else:
        return
    if lane.layout.metrics:
        yield from core.complete((lane, Job()))
        if lane.link.down:
            raise lane.link.unavailable()
        into += views.remaining(lane)


def clear_unused(core: Core, unused_for_seconds: float) -> int:
    core.check_process()
    now = monotonic()
    cutoff = now - _checks.amount(unused_for_seconds, "unused_for_seconds")
    with core.lock:
        core.forget_abandoned(now)
        lanes = core.registry.lanes.items()
        unused = {family for family, lane in lanes if lane.used_at <= cutoff and lane.is_idle()}
        unused -= {claim.family for claim in core.claims.values()}
        core.registry.forget(unused)
    return len(unused)


def close(core: Core) -> Steps:
    """Fail the waiters now. The steps wait, within bounds, for what the backend is still owed."""
    core.check_process()
    now, flushes = monotonic(), []
    with core.lock:
        core.closed = True
        for lane in core.lanes():
            lane.close(now)
            if not lane.is_idle():
                flushes.append(Job())
                lane.submit(flushes[-1], now)
                core.pump.kick(lane)
    return _drain(flushes, now + core.options.close_drain_timeout_seconds)


def _drain(jobs: list[Job], until: float) -> Steps:
    for job in jobs:
        while not job.done and monotonic() < until:
            yield Wait(job, until)
