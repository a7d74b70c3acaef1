"""One transaction on a family, with no I/O. `lua/apply.lua` is its twin.

Invariants:
- A take draws on all of its buckets or none.
- It is granted only if every bucket, and the cap on calls in flight, covers it and all tickets ahead.
- Within a transaction grants come last, so `granted >= full_at` means "not full since".
"""

from collections.abc import MutableMapping

from tokenweir.backends.bucket import Bucket, Rule, draw, refill, seconds_until, settle
from tokenweir.backends.feedback import PROBE_SECONDS, Outside, back_off, correct, is_blind
from tokenweir.backends.protocol import Batch, Plan, Reply, Take
from tokenweir.backends.state import FamilyState, Lease, Ticket

LEASE_SECONDS = 6.0
"""A silent worker's calls count as in flight for this long."""

_TICK = 1e-6
_SLOT_WAIT = 0.05
"""Nobody knows when a call will end, so a take that needs a slot is told to ask again soon."""

Pairs = list[tuple[Bucket, Rule]]


def apply_batch(state: FamilyState, records: MutableMapping[str, float], batch: Batch, now: float) -> Reply:
    """Apply `batch`, changing `state` and `records` in place.

    `records` maps reservation ids to the stamps of their grants. It must hold those of
    `batch.record_ids()` that are stored, and may hold others.
    """
    plan = batch.plan
    if batch.seen and not _recognise(state, batch, batch.seen, now):
        return Reply(now, state, stale=True)
    reply = Reply(now, state, created=[rule.name for rule in plan.rules if rule.name not in state.buckets])
    pairs = advance(state, plan, now)
    if batch.restore or batch.overrides or batch.corrections or batch.pause:
        _adjust(state, pairs, batch, now)

    def trace() -> None:
        if batch.trace:
            reply.levels.append([bucket.level for bucket, _ in pairs])

    def grant(take: Take) -> None:
        if take.id not in records:
            for (bucket, rule), amount in zip(pairs, take.amounts, strict=True):
                draw(bucket, rule, amount, now, state.stamp)
            records[take.id] = state.stamp
        trace()

    trace()
    for refund in batch.refunds:
        granted = records.pop(refund.id, None)
        if granted is None or granted < now - plan.lifetime:
            reply.missing.append(refund.id)
        else:
            for (bucket, rule), unused in zip(pairs, refund.unused, strict=True):
                settle(bucket, rule, unused, granted, now, state.stamp)
        trace()
    for charge in batch.charges:
        grant(charge)

    held = state.tickets.pop(batch.worker, None)
    if state.tickets:
        state.tickets = {worker: ticket for worker, ticket in state.tickets.items() if ticket.expires > now}
    if state.leases:
        state.leases = {w: lease for w, lease in state.leases.items() if w != batch.worker and lease.expires > now}
    for take in batch.takes:
        if take.id not in records:
            since = held.since if held and held.request == take.id else now - take.waited
            reply.wait = _wait(state, pairs, batch, take, since, batch.in_flight + reply.granted, now)
            if reply.wait:
                amounts = {rule.name: amount for rule, amount in zip(plan.rules, take.amounts, strict=True)}
                if take.hold and all(amounts[rule.name] <= bucket.limit for bucket, rule in pairs):
                    state.tickets[batch.worker] = Ticket(take.id, since, now + take.hold, take.priority, amounts)
                break
        grant(take)
        reply.granted += 1
        if state.outside and is_blind(pairs, state.outside, now):
            state.paused_until = max(state.paused_until, now + PROBE_SECONDS)
    if plan.concurrency and batch.in_flight + reply.granted:
        state.leases[batch.worker] = Lease(batch.in_flight + reply.granted, now + LEASE_SECONDS)
    return reply


def advance(state: FamilyState, plan: Plan, now: float) -> Pairs:
    """Begin a transaction: bring the plan's buckets up to `now`, creating any that are new."""
    stamp = state.stamp + _TICK
    state.stamp = stamp = now if now > stamp else stamp
    if not state.born:
        state.born = stamp
    pairs = []
    for rule in plan.rules:
        bucket = state.buckets.get(rule.name)
        if bucket is None:
            bucket = state.buckets[rule.name] = Bucket(rule.limit, now, stamp, rule.limit)
        refill(bucket, rule, now, stamp)
        pairs.append((bucket, rule))
    return pairs


def _recognise(state: FamilyState, batch: Batch, seen: tuple[float, float], now: float) -> bool:
    born, stamp = seen
    if state.born == born and state.stamp >= stamp:
        return True
    if batch.restore and state.born == born:
        # A replica that was behind took over. A new birth makes the other workers restore too.
        state.born = max(now, stamp + _TICK)
    return bool(batch.restore)


def _adjust(state: FamilyState, pairs: Pairs, batch: Batch, now: float) -> None:
    by_name = {rule.name: (bucket, rule) for bucket, rule in pairs}
    for (bucket, rule), known in zip(pairs, batch.restore, strict=False):
        if known.override_at > bucket.override_at:
            _override(bucket, rule, known.override, known.override_at, now, state.stamp)
        if rule.stepped or bucket.returns:
            draw(bucket, rule, bucket.level - known.level, now, state.stamp)
        else:
            bucket.level = min(bucket.level, known.level)
    for override in batch.overrides:
        if pair := by_name.get(override.bucket):
            _override(*pair, override.limit, state.stamp, now, state.stamp)
        elif dropped := state.buckets.get(override.bucket):
            dropped.override, dropped.override_at = override.limit, state.stamp
        if override.limit:
            state.paused_until = 0
    for reading in batch.corrections:
        if pair := by_name.get(reading.bucket):
            correct(*pair, state.outside.setdefault(reading.bucket, Outside()), reading, now, state.stamp)
    if batch.pause:
        if state.paused_until <= now:
            for bucket, rule in pairs:
                back_off(bucket, rule, now, state.stamp)
        state.paused_until = max(state.paused_until, now + batch.pause)


def _override(bucket: Bucket, rule: Rule, limit: float, at: float, now: float, stamp: float) -> None:
    bucket.override, bucket.override_at = limit, at
    if rule.stepped:
        bucket.level = bucket.limit  # Refill works it out again from what is out.
    refill(bucket, rule, now, stamp)


def _wait(state: FamilyState, pairs: Pairs, batch: Batch, take: Take, since: float, own: int, now: float) -> float:
    turn = (-take.priority, since, batch.worker)
    ahead = [ticket for worker, ticket in state.tickets.items() if (-ticket.priority, ticket.since, worker) < turn]
    wait = max(state.paused_until - now, 0.0)
    for (bucket, rule), need in zip(pairs, take.amounts, strict=True):
        for ticket in ahead:
            need += ticket.amounts.get(rule.name, 0)
        wait = max(wait, seconds_until(bucket, rule, need, now))
    if cap := batch.plan.concurrency:
        taken = own + len(ahead) + sum(lease.calls for lease in state.leases.values())
        wait = max(wait, _SLOT_WAIT if taken >= cap else 0)
    return wait
