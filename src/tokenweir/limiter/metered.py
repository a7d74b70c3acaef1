"""A wrapped call's dealings with the limiter: it reserves on an estimate, and reports what the provider said."""

import logging
from dataclasses import replace
from math import inf
from time import monotonic

from tokenweir.backends.bucket import bucket_name
from tokenweir.backends.feedback import Correction
from tokenweir.errors import RequestTooLargeError
from tokenweir.limiter.core import Core
from tokenweir.limiter.jobs import Claim, Feedback
from tokenweir.limiter.layout import Layout, Shape
from tokenweir.limiter.steps import Steps
from tokenweir.limiter.terms import Terms
from tokenweir.limiter.usage import Usage
from tokenweir.providers.headers import Allowance, is_near
from tokenweir.providers.rules import ChargingRule
from tokenweir.reservation import BucketId

log = logging.getLogger("tokenweir")

_FASTEST_TRIAL = 10_000
_CROWDED_SECONDS = 120
_FIRST_READING_MARGIN = 1.02
"""Calls made before a quota was known were charged to nothing, and its first reading may not show them yet."""


class Metered:
    """After the steps of `acquire`, `claim` is granted."""

    claim: Claim

    def __init__(self, core: Core, model: str, rule: ChargingRule) -> None:
        self._core = core
        self._model = model
        self._rule = rule

    def acquire(self, usage: Usage, certain_tokens: float, terms: Terms) -> Steps:
        """An estimate that exceeds a quota may be wrong, so it waits for a full bucket and the provider decides."""
        core, rule, started = self._core, self._rule, monotonic()
        while True:
            core.check_open()
            lane, _ = core.registry.resolve(self._model)
            if lane.layout.shape is None:
                core.registry.reshape(lane, Shape(rule.counts_per_window, rule.request_slice_seconds))
            self.claim = claim = core.new_claim(lane, self._model, usage, terms)
            claim.watched, claim.arrived = True, started
            try:
                yield from core.acquire(claim, terms.timeout) or ()
                return
            except RequestTooLargeError as error:
                if error.customer_id or error.metric == "requests":
                    raise
                if error.metric == "tokens" and certain_tokens > error.limit:
                    raise
                usage = usage | {error.metric: error.limit}

    def report(self, allowances: list[Allowance], pause: float, *, succeeded: bool, actual: Usage | None) -> None:
        """Learn limits, correct levels and pause the fleet. The next batch carries it."""
        core, lane = self._core, self.claim.lane
        layout = lane.layout
        is_news = allowances or pause or layout.config.quotas.is_learned
        if layout.shape is None or not layout.is_limited or not is_news:
            return
        placed = [(id, allowance) for allowance in allowances if (id := self._bucket_for(allowance, layout))]
        shape, state = _learn(layout, layout.shape, placed, pause, succeeded), lane.mirror.state
        is_crowded = bool(pause) or state.stamp < state.paused_until + _CROWDED_SECONDS
        if shape.request_slice and shape.is_crowded != is_crowded:
            shape = replace(shape, is_crowded=is_crowded)
        if shape is not layout.shape:
            core.registry.reshape(lane, shape)
        corrections = self._corrections(placed, actual)
        if pause:
            log.info("the provider refused a call to %r, so the fleet pauses for %.3g s", self.claim.family, pause)
        if corrections or pause:
            with core.lock:
                lane.submit(Feedback(corrections, pause), monotonic())
                core.pump.kick(lane)

    def _bucket_for(self, allowance: Allowance, layout: Layout) -> BucketId | None:
        """A header does not name its window, and may describe the day's quota instead of the minute's."""
        assert layout.shape is not None
        learns = layout.config.quotas.is_learned
        known = layout.shape.reported if learns else {(q.metric, q.per_seconds): q.limit for q in layout.config.quotas}
        windows = {window: limit for (metric, window), limit in known.items() if metric == allowance.metric}
        usual = self._rule.requests_header_seconds if allowance.metric == "requests" else 60
        if allowance.window:
            found = next((window for window in windows if is_near(window, allowance.window)), None)
        else:
            same_limit = (window for window, limit in windows.items() if limit == allowance.limit)
            found = usual if windows.get(usual) == allowance.limit else next(same_limit, usual)
            found = found if found in windows else None
        if found is None and learns and allowance.limit:
            found = max(round(allowance.window or usual), 1)
        return None if found is None else (allowance.metric, found)

    def _corrections(self, placed: list[tuple[BucketId, Allowance]], actual: Usage | None) -> list[Correction]:
        claim, lane = self.claim, self.claim.lane
        if not claim.stamp:  # It was admitted during an outage.
            return []
        left: dict[BucketId, float] = {}
        for id, allowance in placed:
            # Under short slices, what remains of `requests` is that of the slice.
            if allowance.remaining is not None and not (id[0] == "requests" and self._rule.request_slice_seconds):
                left[id] = min(allowance.remaining, left.get(id, inf))
        corrections = []
        for id, remaining in left.items():
            name, level = bucket_name(*id), (claim.after or {}).get(id)
            if level is None:  # The quota was only just learned.
                if name in lane.mirror.state.buckets:  # Other workers were first, and their own use is in this reading.
                    continue
                level = lane.layout.quotas[lane.layout.bucket_ids.index(id)].limit * _FIRST_READING_MARGIN
            elif actual is not None:  # The call's own overrun is charged by its settlement.
                level -= max(actual.get(id[0], 0) - claim.usage.get(id[0], 0), 0)
            outside = lane.mirror.state.outside.get(name)
            if level > remaining or (outside and outside.recent) or name in claim.bases:
                total = level + claim.outside.get(name, 0) - remaining
                corrections.append(Correction(name, claim.stamp, total, claim.bases.get(name, level)))
        return corrections


def _learn(
    layout: Layout, shape: Shape, placed: list[tuple[BucketId, Allowance]], pause: float, succeeded: bool
) -> Shape:
    limits: dict[BucketId, float] = {}
    for id, allowance in placed:
        if allowance.limit:
            limits[id] = min(allowance.limit, limits.get(id, inf))
    if not limits.items() <= shape.reported.items():
        return replace(shape, reported=shape.reported | limits)
    if layout.config.quotas.is_learned and not shape.reported and (pause or succeeded):
        # With no headers to go by, each success adds a little and each refusal halves the pace.
        rate = shape.trial_rate
        rate = max(rate / 2, 1) if pause else min(rate + 0.25, _FASTEST_TRIAL)
        return replace(shape, trial_rate=rate)
    return shape
