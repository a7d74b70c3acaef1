"""One transaction on a family, with no I/O. `lua/apply.lua` is its twin.

Invariants:
- A take draws on all of its buckets or none.
- It is granted only if every bucket covers it together with all older tickets.
- Within a transaction grants come last, so `granted >= full_at` means "not full since".
"""

from collections.abc import MutableMapping

from tokenweir.backends.bucket import Bucket, Rule, draw, refill, seconds_until, settle
from tokenweir.backends.protocol import Batch, Plan, Reply, Take
from tokenweir.backends.state import FamilyState, Ticket

_TICK = 1e-6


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
    if batch.restore or batch.overrides:
        _adjust(state, pairs, batch, now)

    def trace() -> None:
        if batch.trace:
            reply.levels.append([bucket.level for bucket, _ in pairs])

    def grant(take: Take) -> None:
        if take.id not in records:
            for (bucket, rule), amount in zip(pairs, take.amounts, strict=True):
                draw(bucket, rule, amount, now)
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
    state.tickets = {worker: ticket for worker, ticket in state.tickets.items() if ticket.expires > now}
    for take in batch.takes:
        if take.id not in records:
            since = held.since if held and held.request == take.id else now - take.waited
            reply.wait = _wait(state, pairs, take, (since, batch.worker), now)
            if reply.wait:
                amounts = {rule.name: amount for rule, amount in zip(plan.rules, take.amounts, strict=True)}
                if take.hold and all(amounts[rule.name] <= bucket.limit for bucket, rule in pairs):
                    state.tickets[batch.worker] = Ticket(take.id, since, now + take.hold, amounts)
                break
        grant(take)
        reply.granted += 1
    return reply


def advance(state: FamilyState, plan: Plan, now: float) -> list[tuple[Bucket, Rule]]:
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


def _adjust(state: FamilyState, pairs: list[tuple[Bucket, Rule]], batch: Batch, now: float) -> None:
    for (bucket, _), known in zip(pairs, batch.restore, strict=False):
        if known.override_at > bucket.override_at:
            bucket.override, bucket.override_at = known.override, known.override_at
        bucket.level = min(bucket.level, known.level)
    for override in batch.overrides:
        if target := state.buckets.get(override.bucket):
            target.override, target.override_at = override.limit, state.stamp
    for bucket, rule in pairs:
        refill(bucket, rule, now, state.stamp)


def _wait(
    state: FamilyState, pairs: list[tuple[Bucket, Rule]], take: Take, turn: tuple[float, str], now: float
) -> float:
    older = [ticket for worker, ticket in state.tickets.items() if (ticket.since, worker) < turn]
    wait = 0.0
    for (bucket, rule), need in zip(pairs, take.amounts, strict=True):
        for ticket in older:
            need += ticket.amounts.get(rule.name, 0)
        wait = max(wait, seconds_until(bucket, rule, need, now))
    return wait
