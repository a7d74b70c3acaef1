"""Every limiter operation, written once for both fronts.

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
from tokenweir.backends.bucket import bucket_name
from tokenweir.backends.memory import MemoryBackendBuilder
from tokenweir.backends.protocol import Override
from tokenweir.backends.status import BucketStatus
from tokenweir.config import ConfigSource
from tokenweir.errors import (
    CardinalityLimitExceededError,
    DuplicateRefundError,
    ForkedLimiterError,
    LimiterClosedError,
    UnknownReservationError,
)
from tokenweir.limiter import events, views
from tokenweir.limiter.announcer import Announcer
from tokenweir.limiter.budgets import BudgetLanes, BudgetRules, for_family
from tokenweir.limiter.jobs import Charge, Claim, Job, LimitChange, Settlement
from tokenweir.limiter.lane import Lane
from tokenweir.limiter.options import Options
from tokenweir.limiter.pump import Pump
from tokenweir.limiter.registry import Registry
from tokenweir.limiter.steps import Steps, Wait
from tokenweir.limiter.terms import Priority, Terms, rank
from tokenweir.limiter.usage import Usage, checked, matched
from tokenweir.reservation import CapacityReservation
from tokenweir.telemetry.context import Context, as_text, capture
from tokenweir.telemetry.event import UsageEvent
from tokenweir.telemetry.recorder import Recorder

log = logging.getLogger("tokenweir")
_acquires = logging.getLogger("tokenweir.acquire")
_refunds = logging.getLogger("tokenweir.refund")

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
        self._announcer = announcer
        self._budgets = budgets
        # Callbacks are told the levels around each step, and only a batch reports those.
        self._shortcut = backend if isinstance(backend, MemoryBackendBuilder) and not announcer else None
        self._start()

    def _start(self) -> None:
        self._pid = os.getpid()
        self._worker = os.urandom(8).hex()
        self._serials = itertools.count(1)
        self._sweep_at = 0.0
        self.lock = threading.RLock()
        self.pump = self._new_pump(self.lock)
        self.claims: dict[str, Claim] = {}
        """Those waiting and those in flight, oldest first."""
        new_lane = partial(Lane, worker=self._worker, options=self.options, trace=bool(self._announcer))
        self.registry = Registry(self._config, self.options, self.lock, new_lane, self.pump.kick)
        self._budget_lanes = BudgetLanes(self.options, self.lock, new_lane, self.pump.kick)

    def lanes(self) -> list[Lane]:
        return [*self.registry.lanes.values(), *self._budget_lanes.lanes.values()]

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

    # Acquiring.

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
        if priority != 0 or customer_id is not None or self.recorder or self._budgets:
            call = None if customer_id is None else Context.of(customer_id=customer_id)
            terms = Terms(priority=rank(priority), context=capture(call))
        lane, _ = self.registry.resolve(model)
        return self.new_claim(lane, model, given, terms, is_past=is_past)

    def new_claim(self, lane: Lane, model: str, given: Usage, terms: Terms | None, *, is_past: bool = False) -> Claim:
        lane.used_at = now = monotonic()
        id = f"{self._worker}-{next(self._serials)}"
        if terms is None:
            return Claim(id, model, lane, matched(given, lane.layout.metric_set), given, now)
        budget = None
        customer = terms.context.fields.get("customer_id") if self._budgets and terms.context else None
        if self._budgets and customer and (quotas := self._budgets.quotas(customer)):
            its_lane = self._budget_lanes.lane(customer, quotas)
            owed = self._budgets.reserve(its_lane.layout.metric_set, model, given, terms, is_past=is_past)
            budget = Claim(id, model, its_lane, owed, given, now)
            budget.priority = terms.priority
        usage = given if terms.forecast else self._match(given, lane.layout.metric_set, budget, "usage")
        claim = Claim(id, model, lane, usage, given, now)
        claim.priority, claim.context, claim.recorder, claim.budget = (
            terms.priority,
            terms.context,
            self.recorder,
            budget,
        )
        return claim

    def _match(self, given: Usage, metrics: Set[str], budget: Claim | None, what: str) -> Usage:
        if self._budgets:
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
        announcer = None if quietly else self._announcer
        if claim.limited and not self._shortcut:
            return self._admit(claim, announcer)
        with self.lock:
            self._make_room(claim)
            if claim.limited and not self._take_now(claim):
                return self._admit(claim, announcer)
            claim.granted_at = claim.joined
            self.claims[claim.id] = claim
        if _acquires.isEnabledFor(logging.DEBUG):
            _debug(_acquires, "acquired", claim, claim.usage)
        return self._admit(claim, announcer) if announcer else None

    def _take_now(self, claim: Claim) -> bool:
        lane, layout = claim.lane, claim.layout
        if not self._shortcut or not layout.is_simple or layout is not lane.layout or not lane.is_idle():
            return False
        state = self._shortcut.take_now(layout.plan, claim.id, layout.amounts(claim.usage))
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
                _debug(_acquires, "acquired", claim, claim.usage)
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
            yield from self._complete(
                *((part.lane, Charge(part)) for part in (claim, claim.budget) if part and part.limited)
            )
        if self._announcer:
            yield from self._announcer.consumed(claim, waited=False)

    # Settling.

    def own(self, reservation: CapacityReservation) -> Claim:
        """The claim behind a reservation that this limiter issued and has not settled."""
        if os.getpid() != self._pid:
            self.check_process()
        if type(reservation) is not CapacityReservation:
            raise UnknownReservationError(f"expected a CapacityReservation, not {type(reservation).__name__}")
        claim = reservation._grant
        if type(claim) is not Claim or claim.lane.worker != self._worker:
            raise UnknownReservationError(
                f"reservation {claim.id} came from another limiter; refund it on the one that issued it"
            )
        if claim.settled:
            raise _duplicate(claim)
        return claim

    def fit(self, claim: Claim, given: Usage, what: str = "actual_usage") -> Usage:
        """`given`, under the metrics that were reserved. After a live change, the new ones do as well."""
        if not claim.limited:
            return given
        try:
            return self._match(given, claim.usage.keys(), claim.budget, what)
        except ValueError:
            self._follow_config(claim)
            current = claim.lane.layout.metric_set
            if not current or current == claim.usage.keys():
                raise
            usage = self._match(given, current, claim.budget, what)
            return {metric: usage.get(metric, amount) for metric, amount in claim.usage.items()}

    def refund(self, actual_usage: Mapping[str, float], reservation: CapacityReservation) -> Steps | None:
        claim = self.own(reservation)
        given = checked(actual_usage, "actual_usage")
        event = events.counted(given) if claim.recorder or claim.budget else None
        return self.settle(claim, self.fit(claim, given), event, given)

    def settle(self, claim: Claim, actual: Usage, event: UsageEvent | None, given: Usage | None = None) -> Steps | None:
        """Settle before the first step, so that a caller who is cancelled loses neither refund nor event.

        `actual` is what the family's quotas are charged, and `given` what the caller said, if anything.
        """
        if self.registry.is_live:
            self._follow_config(claim)
        budget, spent = claim.budget, {}
        if budget and event and self._budgets and actual:
            spent = self._budgets.settle(claim, budget.usage, given or {}, event)
        with self.lock:
            if claim.settled:
                raise _duplicate(claim)
            self.claims.pop(claim.id, None)
            settlement, its_budget = self._give_back(claim, actual), self._give_back(budget, spent) if budget else None
        if claim.recorder and event:
            claim.recorder.emit(events.settled(claim, actual, event), claim.context)
        if _refunds.isEnabledFor(logging.DEBUG):
            _debug(_refunds, "refunded", claim, actual)
        if settlement or its_budget or self._announcer:
            return self._await_refund(claim, actual, settlement, its_budget)
        return None

    def _give_back(self, claim: Claim, actual: Usage) -> Settlement | None:
        """Returns the job to wait for, unless it is already done."""
        lane, claim.settled = claim.lane, True
        lane.used_at = now = monotonic()
        if not claim.limited or (
            self._shortcut
            and lane.layout.is_simple
            and lane.is_idle()
            and self._shortcut.refund_now(lane.layout.plan, claim.id, claim.unused(actual, lane.layout))
        ):
            return None
        settlement = Settlement(claim, actual)
        lane.submit(settlement, now)
        self.pump.kick(lane)
        return settlement

    def _await_refund(
        self, claim: Claim, actual: Usage, settlement: Settlement | None, its_budget: Settlement | None
    ) -> Steps:
        for job in (settlement, its_budget):
            while job and not job.done:
                yield Wait(job)
        if self._announcer:
            yield from self._announcer.refunded(settlement or Settlement(claim, actual))

    def _follow_config(self, claim: Claim) -> None:
        try:
            self.registry.resolve(claim.model)
        except Exception:
            log.warning("the configuration of %r failed; refunding under the last one", claim.model, exc_info=True)

    # Administration.

    def change_limit(self, model: str, metric: str, per_seconds: int, value: float) -> Steps:
        """Override a limit, or with 0 clear the override."""
        self.check_open()
        lane, _ = self.registry.resolve(model)
        window = _checks.whole(per_seconds, "per_seconds")
        if (metric, window) not in lane.layout.bucket_ids:
            known = ", ".join(f"{name} per {seconds} s" for name, seconds in lane.layout.bucket_ids)
            raise ValueError(f"{model!r} has no quota on {metric!r} per {window} s; it has {known or 'none'}")
        return self._complete((lane, LimitChange(Override(bucket_name(metric, window), value))))

    def remaining(self, customer_id: str | None, model: str | None, into: list[BucketStatus]) -> Steps:
        self.check_open()
        if (customer_id is None) == (model is None):
            raise ValueError("ask about either a customer_id or a model")
        if model is not None:
            lane, _ = self.registry.resolve(model)
        elif self._budgets and (quotas := self._budgets.quotas(as_text(customer_id))):
            lane = self._budget_lanes.lane(as_text(customer_id), quotas)
        else:
            return
        if lane.layout.metrics:
            yield from self._complete((lane, Job()))
            if lane.link.down:
                raise lane.link.unavailable()
            into += views.remaining(lane)

    def _complete(self, *jobs: tuple[Lane, Job]) -> Steps:
        with self.lock:
            for lane, job in jobs:
                lane.submit(job, monotonic())
                self.pump.kick(lane)
        for _, job in jobs:
            while not job.done:
                yield Wait(job)
            if job.error:
                raise job.error

    def clear_unused(self, unused_for_seconds: float) -> int:
        self.check_process()
        now = monotonic()
        cutoff = now - _checks.amount(unused_for_seconds, "unused_for_seconds")
        with self.lock:
            self.forget_abandoned(now)
            lanes = self.registry.lanes.items()
            unused = {family for family, lane in lanes if lane.used_at <= cutoff and lane.is_idle()}
            unused -= {claim.family for claim in self.claims.values()}
            self.registry.forget(unused)
        return len(unused)

    def close(self) -> Steps:
        """Fail the waiters now. The steps wait, within bounds, for what the backend is still owed."""
        self.check_process()
        now, flushes = monotonic(), []
        with self.lock:
            self.closed = True
            for lane in self.lanes():
                lane.close(now)
                if not lane.is_idle():
                    flushes.append(Job())
                    lane.submit(flushes[-1], now)
                    self.pump.kick(lane)
        return _drain(flushes, now + self.options.close_drain_timeout_seconds)


def _drain(jobs: list[Job], until: float) -> Steps:
    for job in jobs:
        while not job.done and monotonic() < until:
            yield Wait(job, until)


def _duplicate(claim: Claim) -> DuplicateRefundError:
    return DuplicateRefundError(f"reservation {claim.id} is already settled; refund each one once")


def _debug(logger: logging.Logger, kind: str, claim: Claim, usage: Usage) -> None:
    details: dict[str, Any] = {
        "event_type": kind,
        "reservation_id": claim.id,
        "model_family": claim.family,
        "bucket_ids": claim.layout.bucket_ids,
        "usage": dict(usage),
    }
    logger.debug("%s %s for %r: %s", kind, claim.id, claim.family, usage, extra={"tokenweir_event": details})
