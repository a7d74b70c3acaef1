"""Turns what happened to a claim into calls of the user's callbacks."""

import time
from collections.abc import Mapping
from typing import Any, Literal

from frozendict import frozendict

from tokenweir.limiter.callbacks import LifecycleEvent, RateLimiterCallbacks
from tokenweir.limiter.jobs import Claim, Levels, Settlement
from tokenweir.limiter.steps import Call, Steps
from tokenweir.limiter.usage import Usage


class Announcer:
    def __init__(self, callbacks: RateLimiterCallbacks, timeout: float | None) -> None:
        self._callbacks = callbacks
        self._timeout = timeout

    def waiting(self, claim: Claim, levels: Levels) -> Steps:
        yield from self._missing(claim)
        yield from self._call(
            "on_wait_start", model_family=claim.family, usage=claim.usage, preconsumption_capacities=levels
        )

    def consumed(self, claim: Claim, *, waited: bool) -> Steps:
        yield from self._missing(claim)
        if claim.layout.bucket_ids:
            facts = {
                "model_family": claim.family,
                "usage": claim.usage,
                "preconsumption_capacities": claim.before or {},
                "postconsumption_capacities": claim.after or {},
            }
            yield from self._call("on_capacity_consumed", **facts, current_time=time.time())
            if waited and claim.granted_at is not None:
                seconds = claim.granted_at - claim.arrived
                yield from self._call("after_wait_end_consumption", **facts, wait_time_s=seconds)
        yield from self._lifecycle("capacity_consumed", claim, claim.usage)

    def refunded(self, settlement: Settlement) -> Steps:
        claim, actual = settlement.claim, settlement.actual
        if claim.layout.bucket_ids:
            yield from self._call(
                "on_capacity_refunded",
                model_family=claim.family,
                reserved_usage=claim.usage,
                actual_usage=actual,
                refunded_usage={metric: amount - actual.get(metric, 0) for metric, amount in claim.usage.items()},
                prerefund_capacities=settlement.before or {},
                postrefund_capacities=settlement.after or {},
            )
        yield from self._lifecycle("capacity_refunded", claim, actual)

    def _missing(self, claim: Claim) -> Steps:
        created, claim.created = claim.created, ()
        for metric, window in created:
            yield from self._call(
                "on_missing_consumption_data",
                model_family=claim.family,
                usage_metric=metric,
                per_seconds=window,
            )

    def _lifecycle(self, kind: Literal["capacity_consumed", "capacity_refunded"], claim: Claim, usage: Usage) -> Steps:
        event = LifecycleEvent(
            event_type=kind,
            reservation_id=claim.id,
            request_id=claim.request_id,
            model_family=claim.family,
            model_alias=claim.model,
            bucket_ids=claim.bucket_ids,
            usage=frozendict(usage),
            timestamp=time.time(),
        )
        yield from self._call("on_lifecycle_event", event=event)

    def _call(self, name: str, **arguments: Any) -> Steps:
        if callback := getattr(self._callbacks, name):
            frozen = {
                key: frozendict(value) if isinstance(value, Mapping) else value for key, value in arguments.items()
            }
            yield Call(name, callback, frozen, self._timeout)
