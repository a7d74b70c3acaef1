"""A limiter's state, and acquiring. With `settling` and `admin`, it is written once for both fronts.

An operation checks its input, and then either finishes on the spot (memory with no one waiting, or an
unlimited model) or returns steps for the front to perform. Bad input raises before anything changes.
"""

import itertools
import logging
import os
import threading
from collections.abc import Callable, Mapping, Set
from functools import partial
from math import inf
from time import monotonic
from typing import Any

from tokenweir import _checks
from tokenweir.backends.memory import MemoryBackendBuilder
from tokenweir.config import ConfigSource
from tokenweir.errors import (
    CardinalityLimitExceededError,
    ForkedLimiterError,
    LimiterClosedError,
)
from tokenweir.limiter import events, views
from tokenweir.limiter.announcer import Announcer
from tokenweir.limiter.budgets import BudgetLanes, BudgetRules, for_family
from tokenweir.limiter.jobs import Charge, Claim, Job
from tokenweir.limiter.lane import Lane
from tokenweir.limiter.options import Options
from tokenweir.limiter.pump import Pump
from tokenweir.limiter.registry import Registry
from tokenweir.limiter.steps import Steps, Wait
from tokenweir.limiter.terms import Priority, Terms, rank
from tokenweir.limiter.usage import Usage, checked, matched
from tokenweir.telemetry.context import Context, capture
from tokenweir.telemetry.recorder import Recorder

_acquires = logging.getLogger("tokenweir.acquire")

_GRACE = 0.5
"""However short its timeout, a request gives the backend this long to answer once."""


class Core:
    def __init__(
        self,
        config: ConfigSource,
        backend: object,
        new_pump: Callable[[threading.RLock], Pump],
        options: Options,
        announcer: Announcer | None,
        recorder: Recorder | None,
        budgets: BudgetRules | None,
    ) -> None:
        self.options = options
        self.recorder = recorder
        self.closed = False
        self._config = config
        self._new_pump = new_pump
        self.announcer = announcer
        self.budgets = budgets
        # Callbacks are told the levels around each step, and only a batch reports those.
        self.shortcut = backend if isinstance(backend, MemoryBackendBuilder) and not announcer else None
        self._start()

    def _start(self) -> None:
        self._pid = os.getpid()
        self.worker = os.urandom(8).hex()
        self._serials = itertools.count(1)
        self._sweep_at = 0.0
        self.lock = threading.RLock()
        self.pump = self._new_pump(self.lock)
        self.claims: dict[str, Claim] = {}
        """Those waiting and those in flight, oldest first."""
        new_lane = partial(Lane, worker=self.worker, options=self.options, trace=bool(self.announcer))
        self.registry = Registry(self._config, self.options, self.lock, new_lane, self.pump.kick)
        self.budget_lanes = BudgetLanes(self.options, self.lock, new_lane, self.pump.kick)

    def lanes(self) -> list[Lane]:
        return [*self.registry.lanes.values(), *self.budget_lanes.lanes.values()]

    def check_process(self) -> None:
        if os.getpid() == self._pid:
            return
        if self.options.pid_check:
            raise ForkedLimiterError(
                f"this limiter was made in process {self._pid} and is used in {os.getpid()}; "
                "make one in each worker, after the fork"
            )
        self._start()  # A child that kept its parent's ids would be granted its parent's reservations.

    def check_open(self) -> None:
        self.check_process()
        if self.closed:
            raise LimiterClosedError("the limiter is closed")

    def claim(
        self,
        usage: Mapping[str, float],
        model: str,
        customer_id: str | None = None,
        priority: Priority = 0,
        *,
        is_past: bool = False,
    ) -> Claim:
        """Check a request. Nothing is taken until it is passed to `acquire`."""
        if self.closed or os.getpid() != self._pid:
            self.check_open()
        given, terms = checked(usage), None
        if priority != 0 or customer_id is not None or self.recorder or self.budgets:
            call = None if customer_id is None else Context.of(customer_id=customer_id)
            terms = Terms(priority=rank(priority), context=capture(call))
        lane, _ = self.registry.resolve(model)
        return self.new_claim(lane, model, given, terms, is_past=is_past)

    def new_claim(self, lane: Lane, model: str, given: Usage, terms: Terms | None, *, is_past: bool = False) -> Claim:
        lane.used_at = now = monotonic()
        id = f"{self.worker}-{next(self._serials)}"
        if terms is None:
            return Claim(id, model, lane, matched(given, lane.layout.metric_set), given, now)
        budget = None
        customer = terms.context.fields.get("customer_id") if self.budgets and terms.context else None
        if self.budgets and customer and (quotas := self.budgets.quotas(customer)):
            its_lane = self.budget_lanes.lane(customer, quotas)
            owed = self.budgets.reserve(its_lane.layout.metric_set, model, given, terms, is_past=is_past)
            budget = Claim(id, model, its_lane, owed, given, now)
            budget.priority = terms.priority
        usage = given if terms.forecast else self.match(given, lane.layout.metric_set, budget, "usage")
        claim = Claim(id, model, lane, usage, given, now)
        claim.priority, claim.context, claim.recorder, claim.budget = (
            terms.priority,
            terms.context,
            self.recorder,
            budget,
        )
        return claim

    def match(self, given: Usage, metrics: Set[str], budget: Claim | None, what: str) -> Usage:
        if self.budgets:
            given = for_family(given, metrics, budget.usage.keys() if budget else frozenset())
        return matched(given, metrics, what)

    def acquire(self, claim: Claim, timeout: float | None) -> Steps | None:
        if timeout is not None and timeout != inf:
            claim.deadline = claim.arrived + _checks.amount(timeout, "timeout")
        return self._acquire_both(claim, claim.budget) if claim.budget else self._acquire(claim)

    def _acquire_both(self, claim: Claim, budget: Claim) -> Steps:
        """The budget comes first, so that a customer who has none left never stands in the model's line."""
        budget.arrived, budget.deadline = claim.arrived, claim.deadline
        try:
            yield from self._acquire(budget, quietly=True) or ()
            with self.lock:
                self.claims.pop(claim.id, None)
            claim.joined = monotonic()
            yield from self._acquire(claim) or ()
        except BaseException:
            self.withdraw(budget)
            raise

    def _acquire(self, claim: Claim, *, quietly: bool = False) -> Steps | None:
        announcer = None if quietly else self.announcer
        if claim.limited and not self.shortcut:
            return self._admit(claim, announcer)
        with self.lock:
            self._make_room(claim)
            if claim.limited and not self._take_now(claim):
                return self._admit(claim, announcer)
            claim.granted_at = claim.joined
            self.claims[claim.id] = claim
        if _acquires.isEnabledFor(logging.DEBUG):
            debug(_acquires, "acquired", claim, claim.usage)
        return self._admit(claim, announcer) if announcer else None

    def _take_now(self, claim: Claim) -> bool:
        lane, layout = claim.lane, claim.layout
        if not self.shortcut or not layout.is_simple or layout is not lane.layout or not lane.is_idle():
            return False
        state = self.shortcut._take_now(layout.plan, claim.id, layout.amounts(claim.usage))
        if state and claim.watched:
            levels = (state.buckets[rule.name].level for rule in layout.plan.rules)
            claim.after = dict(zip(layout.bucket_ids, levels, strict=True))
            claim.note(state)
        return state is not None

    def _admit(self, claim: Claim, announcer: Announcer | None) -> Steps:
        lane, announced = claim.lane, False
        try:
            if claim.granted_at is None:
                with self.lock:
                    if self.closed:
                        self.check_open()
                    self._make_room(claim)
                    self.claims[claim.id] = claim
                    lane.enqueue(claim, monotonic())
                    self.pump.kick(lane)
            while claim.granted_at is None:
                until = inf if claim.deadline == inf else self._check_deadline(claim)
                if claim.error:
                    raise claim.error
                if announcer and claim.waiting and not announced:
                    announced = True
                    yield from announcer.waiting(claim, views.levels(lane, monotonic()))
                elif not claim.done:
                    yield Wait(claim, until)
            if claim.limited and _acquires.isEnabledFor(logging.DEBUG):
                debug(_acquires, "acquired", claim, claim.usage)
            if announcer:
                yield from announcer.consumed(claim, waited=announced)
        except BaseException:
            self.withdraw(claim)
            raise

    def _check_deadline(self, claim: Claim) -> float:
        """Time the claim out if its time has come; otherwise return when that will be."""
        lane = claim.lane
        with self.lock:
            now = monotonic()
            until = claim.deadline if claim.waiting else max(claim.deadline, claim.joined + _GRACE)
            if now < until or claim.done:
                return until
            if lane.link.error is not None and not claim.waiting:
                lane.link.give_up()  # The caller cannot wait for the retries, so the policy decides now.
                lane.apply_outage_policy(now)
                self.pump.kick(lane)
            if not claim.done:
                error = views.timeout_error(claim, now)
                lane.withdraw(claim, now)
                claim.finish(error)
            return until

    def withdraw(self, claim: Claim) -> None:
        """Undo a request whose caller will never get the reservation."""
        with self.lock:
            self.claims.pop(claim.id, None)
            if claim.limited:
                claim.lane.withdraw(claim, monotonic())
                self.pump.kick(claim.lane)
            if claim.budget:
                self.withdraw(claim.budget)

    def _make_room(self, claim: Claim) -> None:
        cap = self.options.max_in_flight_reservations
        if len(self.claims) >= cap or claim.arrived >= self._sweep_at:
            self._sweep_at = claim.arrived + 1
            self.forget_abandoned(claim.arrived)
            if len(self.claims) >= cap:
                raise CardinalityLimitExceededError(
                    f"max_in_flight_reservations={cap:,} requests are waiting or unsettled; "
                    "refund every reservation, or raise the cap"
                )

    def forget_abandoned(self, now: float) -> None:
        """Stop counting reservations that outlived their records. They can still be settled."""
        oldest = now - self.options.max_reservation_lifetime_seconds
        for claim in list(itertools.takewhile(lambda claim: claim.arrived < oldest, self.claims.values())):
            if claim.granted_at is not None and claim.granted_at < oldest:
                del self.claims[claim.id]

    def record(self, claim: Claim) -> Steps:
        claim.granted_at, claim.settled = claim.arrived, True
        if self.recorder:
            self.recorder.emit(events.settled(claim, claim.usage, events.counted(claim.given)), claim.context)
        if claim.limited or claim.budget:
            yield from self.complete(
                *((part.lane, Charge(part)) for part in (claim, claim.budget) if part and part.limited)
            )
        if self.announcer:
            yield from self.announcer.consumed(claim, waited=False)

    def complete(self, *jobs: tuple[Lane, Job]) -> Steps:
        with self.lock:
            for lane, job in jobs:
                lane.submit(job, monotonic())
                self.pump.kick(lane)
        for _, job in jobs:
            while not job.done:
                yield Wait(job)
            if job.error:
                raise job.error


def debug(logger: logging.Logger, kind: str, claim: Claim, usage: Usage) -> None:
    details: dict[str, Any] = {
        "event_type": kind,
        "reservation_id": claim.id,
        "model_family": claim.family,
        "bucket_ids": claim.layout.bucket_ids,
        "usage": dict(usage),
    }
    logger.debug("%s %s for %r: %s", kind, claim.id, claim.family, usage, extra={"tokenweir_event": details})
