"""Carries lanes' batches to the backend and wakes lanes when they are due.

Callers never talk to the backend themselves. So cancelling or interrupting a caller cannot cut a
transaction in half, and a backend that hangs holds no caller for longer than it agreed to wait.
"""

import threading
from abc import ABC, abstractmethod
from math import inf
from time import monotonic

from tokenweir.backends.protocol import Reply
from tokenweir.limiter.lane import Lane
from tokenweir.limiter.replies import Sent

MOST_CALLS = 32
"""Backend calls under way at once, and so the most connections that a limiter uses."""


class Pump(ABC):
    """The scheduling that the task and thread pumps share. Every method expects the lock."""

    def __init__(self, lock: threading.RLock) -> None:
        self._lock = lock
        self._ready: dict[Lane, None] = {}
        self._alarms: dict[Lane, float] = {}

    @abstractmethod
    def _hire(self) -> None:
        """See that a worker will look at the ready lanes."""

    @abstractmethod
    def _call_at(self, when: float, lane: Lane) -> None:
        """Have `_ring(lane, when)` called at `when`."""

    @abstractmethod
    def _abandon(self, sent: Sent) -> None:
        """Stop counting on the worker that carries `sent`."""

    def kick(self, lane: Lane) -> None:
        """Look at a lane that a caller has changed."""
        if lane.sent is None or lane.link.down:
            self._ready[lane] = None
            self._hire()

    def _next(self) -> tuple[Lane, Sent] | None:
        while self._ready:
            lane = next(iter(self._ready))
            del self._ready[lane]
            sent = lane.next_batch(monotonic())
            self._arm(lane)
            if sent is not None:
                return lane, sent
        return None

    def _finish(self, lane: Lane, sent: Sent, outcome: Reply | BaseException) -> None:
        if isinstance(outcome, BaseException):
            lane.fail(sent, outcome, monotonic())
        else:
            lane.receive(sent, outcome, monotonic())
        if lane.due() != inf:
            self._ready[lane] = None

    def _arm(self, lane: Lane) -> None:
        # An alarm is only ever moved forward. One that rings early costs less than resetting it per call.
        when = lane.due()
        if when < self._alarms.get(lane, inf):
            self._alarms[lane] = when
            self._call_at(when, lane)

    def _ring(self, lane: Lane, when: float) -> None:
        if self._alarms.get(lane) != when:
            return
        del self._alarms[lane]
        now = monotonic()
        if lane.tick(now) and (sent := lane.sent):
            error = TimeoutError("no answer within backend_timeout")
            self._abandon(sent)
            lane.fail(sent, error, now)
            self._fail_starved(error, sent.at, now)
        if lane.due() <= now:
            self.kick(lane)
        else:
            self._arm(lane)

    def _fail_starved(self, error: BaseException, since: float, now: float) -> None:
        """Lanes that wait for a worker behind hung calls would otherwise time out one round after another."""
        if len(self._ready) < MOST_CALLS:
            return
        for lane in list(self._ready):
            if sent := lane.next_batch(now):
                sent.at = since
                lane.fail(sent, error, now)
        self._hire()
