"""One family in one process: what waits, what goes in the next batch, and what the reply means.

No I/O happens here. A pump asks for `next_batch`, reports back with `receive` or `fail`, and calls
`tick` at the time `due` names. The caller holds the limiter's lock.

Invariants:
- At most one batch is out. Whatever arrives meanwhile travels in the next, so order is kept.
- A job leaves the outbox only with a reply, and sending it twice is harmless.
- A claim that leaves the line after it went out in a batch is followed by a full refund. If it was
  granted, that returns the capacity; if not, the backend finds no record and does nothing.
"""

import time
from collections import deque
from math import inf

from tokenweir.backends.engine import LEASE_SECONDS
from tokenweir.backends.protocol import Batch, Override, Reply, Take
from tokenweir.errors import FormatVersionError, LimiterClosedError
from tokenweir.limiter import vetting
from tokenweir.limiter.jobs import Charge, Claim, Job, LimitChange, Settlement
from tokenweir.limiter.layout import Layout
from tokenweir.limiter.line import Line
from tokenweir.limiter.link import Link, log
from tokenweir.limiter.mirror import Mirror
from tokenweir.limiter.options import Options
from tokenweir.limiter.replies import Sent

_LARGEST_BATCH = 128
_POLL = 0.05
"""A blocked head asks this often, which is how it notices other processes' refunds."""
_TICKET = 1.5
"""A dead worker's place in line is free after this long."""


class Lane:
    def __init__(self, layout: Layout, worker: str, options: Options, trace: bool) -> None:
        self.layout = layout
        self.worker = worker
        self.line = Line()
        self.mirror = Mirror(options.local_share or 1.0)
        self.link = Link(layout.plan.family, options.backend_timeout / 2)
        self.sent: Sent | None = None
        self.used_at = 0.0
        self._options = options
        self._trace = trace
        self._outbox: deque[Job] = deque()
        self._send_at = inf
        self._serve_at = inf
        self._window = _LARGEST_BATCH
        self._blocked = False
        self._has_ticket = False
        self._calls: dict[str, float] = {}
        """When each unsettled grant was made, if calls in flight are capped."""
        self._vetted: list[float] | None = None
        """The limits that every claim in line is known to fit."""
        self._closed = False

    # What callers do.

    def is_idle(self) -> bool:
        return not (self.line.size or self._outbox or self.sent or self._has_ticket or self._calls)

    def enqueue(self, claim: Claim, now: float) -> None:
        self.line.add(claim)
        if self._blocked and claim is self.line.head():
            self._blocked = False
        if self._blocked:  # Polling keeps the mirror fresh, so there is no need to ask.
            if error := self._hopeless(claim, now):
                self._reject(claim, error)
                return
            self.line.mark_waiting()
        elif self._vetted is not None and vetting.too_large(claim, self.layout, self._vetted):
            self._vetted = None
        if self.link.down or not self._blocked:
            self._hurry()
        if self._is_alone():
            self._serve_alone(now)

    def withdraw(self, claim: Claim, now: float) -> None:
        """Undo a claim, wherever it has got to."""
        was_head = claim is self.line.head()
        if self.line.remove(claim) and was_head:
            self._blocked = False
            self._hurry()
        if not claim.settled and (claim.unsure or claim.granted_at is not None):
            claim.settled = True
            self.submit(Settlement(claim, {}), now)

    def submit(self, job: Job, now: float) -> None:
        if self._calls and isinstance(job, Settlement):
            self._calls.pop(job.claim.id, None)
        if not self.link.down or isinstance(job, LimitChange) or self._keep_through_outage(job, now):
            self._outbox.append(job)
        self._hurry()
        if self._is_alone():
            self._serve_alone(now)

    def current_layout(self) -> Layout:
        layout = self.layout
        if layout.has_calendar and time.time() >= layout.renew_at:
            self.layout = Layout(layout.plan.family, layout.config, self._options, layout.shape)
        return self.layout

    def reconfigure(self, layout: Layout, now: float) -> None:
        dropped = {rule.name for rule in self.layout.plan.rules} - {rule.name for rule in layout.plan.rules}
        self.layout = layout
        self._vetted, self._blocked = None, False
        for name in sorted(dropped):
            self.submit(LimitChange(Override(name, 0)), now)
        self.submit(Job(), now)

    def close(self, now: float) -> None:
        self._closed = True
        for claim in self.line:
            self.withdraw(claim, now)
            claim.finish(LimiterClosedError("the limiter was closed while this request waited"))

    # What the pump does.

    def due(self) -> float:
        return min(self.sent.check_at if self.sent else self._send_at, self._serve_at)

    def tick(self, now: float) -> bool:
        """Do what is due. Returns whether the batch that is out should be given up."""
        if now >= self._serve_at:
            self._serve_alone(now)
        sent = self.sent
        if sent is None or now < sent.check_at:
            return False
        # Two halves, so that a process that was itself stalled still gets to read the reply.
        overdue, sent.late = sent.late, True
        sent.check_at = now + self._options.backend_timeout / 2
        return overdue

    def next_batch(self, now: float) -> Sent | None:
        if self.sent or now < self._send_at:
            return None
        self._send_at = inf
        if self.is_idle() and not self.link.down:
            return None
        layout, outbox = self.current_layout(), self._outbox
        batch = Batch(layout.plan, self.worker, self.mirror.seen(), trace=self._trace)
        if self.mirror.must_restore:
            batch.restore = self.mirror.recollect(layout.plan, now)
            batch.seen = batch.seen if batch.restore else None
        jobs = [outbox.popleft() for _ in range(min(len(outbox), _LARGEST_BATCH))]
        for job in jobs:
            job.add_to(batch, layout)
        # While down, no takes go out: each would be one more doubt to clear up afterwards.
        claims = [] if self.link.down or not self.line.size else self._next_claims(now)
        for claim in claims:
            claim.unsure, claim.layout = True, layout
            hold = _TICKET if claim.deadline == inf else max(min(claim.deadline - now, _TICKET), 0)
            batch.takes.append(Take(claim.id, layout.amounts(claim.usage), now - claim.joined, hold, claim.priority))
            batch.trace |= claim.watched
        if self._calls:
            self._calls = {id: at for id, at in self._calls.items() if at > now - layout.plan.lifetime}
            batch.in_flight = len(self._calls)
        self.sent = sent = Sent(batch, layout, jobs, claims, now)
        sent.check_at = now + self._options.backend_timeout / 2
        return sent

    def receive(self, sent: Sent, reply: Reply, now: float) -> None:
        if sent is not self.sent:
            self._undo_late(sent, reply, now)
            return
        self.sent = None
        if reply.stale:
            log.info("the backend lost the state of %r; restoring what is known", sent.batch.plan.family)
            self.mirror.note_loss(reply, now)
            self._outbox.extendleft(reversed(sent.jobs))
            self._send_at = now
            return
        if self.link.error is not None:
            self.link.answered()
            self._serve_at = inf
        self.mirror.update(reply, now)
        if reply.levels:
            sent.share_levels(reply)
        for job in sent.jobs:
            self._follow_up(job, reply, now)
            job.finish()
        for claim in sent.claims[: reply.granted]:
            if self.line.remove(claim):
                self._grant(claim, sent.layout, now)
        self._plan_next(sent, reply, now)

    def fail(self, sent: Sent, error: BaseException, now: float) -> None:
        if sent is not self.sent:
            return
        self.sent = None
        self._outbox.extendleft(reversed(sent.jobs))
        if isinstance(error, FormatVersionError):
            self._refuse_all(error)
            return
        self._send_at = self.link.failed(error, sent.at, now)
        if self.link.down:
            self.apply_outage_policy(now)

    # Replies.

    def _next_claims(self, now: float) -> list[Claim]:
        if self._blocked or self._has_ticket:
            self.line.promote_overdue(self.layout.patience, now)
        return self.line.first(self._window)

    def _grant(self, claim: Claim, layout: Layout, now: float) -> None:
        if layout.plan.concurrency:
            self._calls[claim.id] = now
        claim.grant(layout, now)

    def _follow_up(self, job: Job, reply: Reply, now: float) -> None:
        if isinstance(job, Charge):
            self._outbox.append(Settlement(job.claim, job.claim.usage))
        elif reply.missing and isinstance(job, Settlement) and job.claim.id in reply.missing:
            # No record means a retry of a settlement that did arrive, unless the record was lost.
            claim = job.claim
            oldest = max(self.mirror.lost_at, now - self.layout.plan.lifetime)
            if (not claim.recorded or (claim.granted_at or now) < oldest) and (overrun := job.overrun()):
                self._outbox.append(Charge(Claim(f"{claim.id}+", claim.model, self, overrun, overrun, now)))

    def _plan_next(self, sent: Sent, reply: Reply, now: float) -> None:
        self._has_ticket = self.worker in reply.state.tickets
        self._blocked = False
        refused = sent.claims[reply.granted] if reply.granted < len(sent.claims) else None
        if refused:
            refused.unsure = False
        if self.line.size:
            # Send few more than were just granted, so that a long line costs no more than a short one.
            self._window = min(max(2 * (reply.granted if refused else self._window), 4), _LARGEST_BATCH)
            self._vet(now)
            self._blocked = refused is not None and refused is self.line.head()
        if self._blocked:
            self.line.mark_waiting()
        if self._blocked and not self._outbox:
            self._send_at = now + min(max(reply.wait, 0.001), _POLL)
        elif self.line.size or self._outbox or self._has_ticket:
            self._send_at = now
        else:
            self._send_at = now + LEASE_SECONDS / 4 if self._calls else inf

    def _undo_late(self, sent: Sent, reply: Reply, now: float) -> None:
        """A batch that was given up has run after all, perhaps later than the refunds that followed it."""
        for claim in sent.claims[: reply.granted]:
            if not claim.recorded or claim.error or claim.settled:
                self.submit(Settlement(_doubt(claim), {}), now)

    def _vet(self, now: float) -> None:
        limits = self.mirror.limits(self.layout.plan)
        if limits != self._vetted:
            self._vetted = limits
            for claim in self.line:
                if error := vetting.too_large(claim, self.layout, limits):
                    self._reject(claim, error)
        if self.layout.has_calendar and not (self.link.down and self._options.on_outage == "allow"):
            while (head := self.line.head()) and (spent := vetting.spent(head, self.layout, self.mirror, now)):
                self._reject(head, spent)

    def _hopeless(self, claim: Claim, now: float) -> Exception | None:
        error = vetting.too_large(claim, self.layout, self.mirror.limits(self.layout.plan))
        return error or (vetting.spent(claim, self.layout, self.mirror, now) if self.layout.has_calendar else None)

    def _reject(self, claim: Claim, error: BaseException) -> None:
        self.line.remove(claim)
        if claim.unsure:
            claim.settled = True
            self._outbox.append(Settlement(claim, {}))
        claim.finish(error)

    def _refuse_all(self, error: BaseException) -> None:
        for claim in self.line:
            claim.unsure = False
            self._reject(claim, error)
        while self._outbox:
            self._outbox.popleft().finish(error)
        self._blocked = self._has_ticket = False

    def _hurry(self) -> None:
        self._send_at = min(self._send_at, self.link.retry_at)

    # Outages.

    def apply_outage_policy(self, now: float) -> None:
        self._blocked = False
        if self._closed:
            self._send_at = inf
        self._outbox = deque(job for job in self._outbox if self._keep_through_outage(job, now))
        if self._is_alone():
            self._serve_alone(now)
        else:
            for claim in self.line:
                self._reject(claim, self.link.unavailable())

    def _is_alone(self) -> bool:
        return self.link.down and self._options.on_outage != "raise"

    def _keep_through_outage(self, job: Job, now: float) -> bool:
        """Let the job's caller go. Only refunds that the backend can still honour are kept for it."""
        layout = self.layout
        job.finish(self.link.unavailable() if isinstance(job, LimitChange) else None)
        if isinstance(job, Charge):
            self.mirror.take_alone(layout.plan, layout.amounts(job.claim.usage), now)
        elif isinstance(job, Settlement):
            if job.claim.recorded:
                return True
            unused = job.claim.unused(job.actual, layout)
            self.mirror.settle_alone(layout.plan, unused, job.claim.granted_at or now, now)
        return False

    def _wait_alone(self, amounts: list[float], now: float) -> float:
        plan = self.layout.plan
        if plan.concurrency and len(self._calls) >= max(plan.concurrency * (self._options.local_share or 1) // 1, 1):
            return _POLL
        return self.mirror.wait_alone(plan, amounts, now)

    def _serve_alone(self, now: float) -> None:
        self._serve_at = inf
        self._vet(now)
        layout = self.layout
        while claim := self.line.head():
            amounts = layout.amounts(claim.usage)
            if self._options.on_outage == "local" and (wait := self._wait_alone(amounts, now)):
                self._serve_at = now + max(wait, 0.001)
                self.line.mark_waiting()
                return
            self.line.remove(claim)
            if claim.unsure:
                self._outbox.append(Settlement(_doubt(claim), {}))
            self.mirror.take_alone(layout.plan, amounts, now)
            claim.recorded = False
            self._grant(claim, layout, now)


def _doubt(claim: Claim) -> Claim:
    """A stand-in for the record that `claim` may have left in the backend."""
    return Claim(claim.id, claim.model, claim.lane, claim.usage, claim.given, claim.arrived)
