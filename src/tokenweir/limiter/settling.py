"""Settles a reservation: returns what was not used, and emits its event."""

import logging
from collections.abc import Mapping
from time import monotonic

from tokenweir.errors import DuplicateRefundError, UnknownReservationError
from tokenweir.limiter import events
from tokenweir.limiter.core import Core, debug
from tokenweir.limiter.jobs import Claim, Settlement
from tokenweir.limiter.steps import Steps, Wait
from tokenweir.limiter.usage import Usage, checked
from tokenweir.reservation import CapacityReservation
from tokenweir.telemetry.event import UsageEvent

log = logging.getLogger("tokenweir")
_refunds = logging.getLogger("tokenweir.refund")


def own(core: Core, reservation: CapacityReservation) -> Claim:
    """The claim behind a reservation that this limiter issued and has not settled."""
    core.check_process()
    if type(reservation) is not CapacityReservation:
        raise UnknownReservationError(f"expected a CapacityReservation, not {type(reservation).__name__}")
    claim = reservation._grant
    if type(claim) is not Claim or claim.lane.worker != core.worker:
        raise UnknownReservationError(
            f"reservation {claim.id} came from another limiter; refund it on the one that issued it"
        )
    if claim.settled:
        raise _duplicate(claim)
    return claim


def fit(core: Core, claim: Claim, given: Usage, what: str = "actual_usage") -> Usage:
    """`given`, under the metrics that were reserved. After a live change, the new ones do as well."""
    if not claim.limited:
        return given
    try:
        return core.match(given, claim.usage.keys(), claim.budget, what)
    except ValueError:
        _follow_config(core, claim)
        current = claim.lane.layout.metric_set
        if not current or current == claim.usage.keys():
            raise
        usage = core.match(given, current, claim.budget, what)
        return {metric: usage.get(metric, amount) for metric, amount in claim.usage.items()}


def refund(core: Core, actual_usage: Mapping[str, float], reservation: CapacityReservation) -> Steps | None:
    claim = own(core, reservation)
    given = checked(actual_usage, "actual_usage")
    event = events.counted(given) if claim.recorder or claim.budget else None
    return settle(core, claim, fit(core, claim, given), event, given)


def settle(
    core: Core, claim: Claim, actual: Usage, event: UsageEvent | None, given: Usage | None = None
) -> Steps | None:
    """Settle before the first step, so that a caller who is cancelled loses neither refund nor event.

    `actual` is what the family's quotas are charged, and `given` what the caller said, if anything.
    """
    if core.registry.is_live:
        _follow_config(core, claim)
    budget, spent = claim.budget, {}
    if budget and event and core.budgets and actual:
        spent = core.budgets.settle(claim, budget.usage, given or {}, event)
    with core.lock:
        if claim.settled:
            raise _duplicate(claim)
        core.claims.pop(claim.id, None)
        settlement, its_budget = _give_back(core, claim, actual), _give_back(core, budget, spent) if budget else None
    if claim.recorder and event:
        claim.recorder.emit(events.settled(claim, actual, event), claim.context)
    if _refunds.isEnabledFor(logging.DEBUG):
        debug(_refunds, "refunded", claim, actual)
    if settlement or its_budget or core.announcer:
        return _await_refund(core, claim, actual, settlement, its_budget)
    return None


def _give_back(core: Core, claim: Claim, actual: Usage) -> Settlement | None:
    """Returns the job to wait for, unless it is already done."""
    lane, claim.settled = claim.lane, True
    lane.used_at = now = monotonic()
    if not claim.limited or (
        core.shortcut
        and lane.layout.is_simple
        and lane.is_idle()
        and core.shortcut._refund_now(lane.layout.plan, claim.id, claim.unused(actual, lane.layout))
    ):
        return None
    settlement = Settlement(claim, actual)
    lane.submit(settlement, now)
    core.pump.kick(lane)
    return settlement


def _await_refund(
    core: Core, claim: Claim, actual: Usage, settlement: Settlement | None, its_budget: Settlement | None
) -> Steps:
    for job in (settlement, its_budget):
        while job and not job.done:
            yield Wait(job)
    if core.announcer:
        yield from core.announcer.refunded(settlement or Settlement(claim, actual))


def _follow_config(core: Core, claim: Claim) -> None:
    try:
        core.registry.resolve(claim.model)
    except Exception:
        log.warning("the configuration of %r failed; refunding under the last one", claim.model, exc_info=True)


def _duplicate(claim: Claim) -> DuplicateRefundError:
    return DuplicateRefundError(f"reservation {claim.id} is already settled; refund each one once")
