"""The pump for threads. They start when there is work and end soon after it stops."""

import heapq
import itertools
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from tokenweir.backends.protocol import Batch, Reply
from tokenweir.limiter.lane import Lane
from tokenweir.limiter.pump import MOST_CALLS, Pump
from tokenweir.limiter.replies import Sent

_LINGER = 2.0
_MOST_STUCK = 64


class ThreadPump(Pump):
    def __init__(self, apply: Callable[[Batch], Reply], lock: threading.RLock) -> None:
        super().__init__(lock)
        self._apply = apply
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._linger = _LINGER
        # Workers keep these counts themselves, since a caller can be interrupted between any two lines.
        self._workers = 0
        self._idle = 0
        self._stuck: set[Sent] = set()
        self._heap: list[tuple[float, int, Lane]] = []
        self._order = itertools.count()
        self._timer: threading.Condition | None = None

    def stop(self) -> None:
        """Let the threads end as soon as they have nothing to do."""
        with self._lock:
            self._linger = 0
            for _ in range(self._idle):
                self._bell.put(None)
            self._alarms.clear()
            self._heap.clear()
            if self._timer:
                self._timer.notify()

    def _hire(self) -> None:
        if self._idle:
            if self._bell.empty():
                self._bell.put(None)
        elif self._workers - len(self._stuck) < MOST_CALLS:
            threading.Thread(target=self._work, name="tokenweir-pump", daemon=True).start()

    def _work(self) -> None:
        with self._lock:
            if self._workers - len(self._stuck) >= MOST_CALLS:
                return
            self._workers += 1
            work = self._claim_work()
        while work:
            lane, sent = work
            outcome = self._call(sent)
            with self._lock:
                self._stuck.discard(sent)
                self._finish(lane, sent, outcome)
                work = self._claim_work()

    def _claim_work(self) -> tuple[Lane, Sent] | None:
        """Wait for a batch, letting go of the lock meanwhile. `None` retires the worker."""
        give_up = monotonic() + self._linger
        while (work := self._next()) is None:
            patience = min(give_up - monotonic(), self._linger)
            if patience <= 0:
                self._workers -= 1
                return None
            self._idle += 1
            self._lock.release()
            with suppress(queue.Empty):
                self._bell.get(timeout=patience)
            self._lock.acquire()
            self._idle -= 1
        if self._ready:
            self._hire()
        return work

    def _call(self, sent: Sent) -> Reply | BaseException:
        if len(self._stuck) >= _MOST_STUCK:
            return TimeoutError("earlier calls are still stuck; give the client a socket timeout")
        try:
            return self._apply(sent.batch)
        except Exception as error:  # noqa: BLE001 - the outage policy decides what callers see
            return error

    def _abandon(self, sent: Sent) -> None:
        # A thread cannot be cancelled. It stops counting as a worker until its call returns.
        self._stuck.add(sent)
        if self._ready:
            self._hire()

    def _call_at(self, when: float, lane: Lane) -> None:
        heapq.heappush(self._heap, (when, next(self._order), lane))
        if self._timer is None:
            self._timer = threading.Condition(self._lock)
            threading.Thread(target=self._watch, args=[self._timer], name="tokenweir-timer", daemon=True).start()
        elif self._heap[0][0] == when:
            self._timer.notify()

    def _watch(self, timer: threading.Condition) -> None:
        with timer:
            while True:
                timer.wait_for(lambda: self._heap or not self._linger, self._linger)
                if not self._heap:
                    break
                when, _, lane = self._heap[0]
                if when > monotonic():
                    timer.wait(when - monotonic())
                else:
                    heapq.heappop(self._heap)
                    self._ring(lane, when)
            self._timer = None
