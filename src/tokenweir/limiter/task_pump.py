"""The pump for asyncio. Its tasks live only while there is work."""

import asyncio
import contextvars
import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from time import monotonic

from tokenweir.backends.protocol import Batch, Reply
from tokenweir.limiter.lane import Lane
from tokenweir.limiter.pump import MOST_CALLS, Pump
from tokenweir.limiter.replies import Sent

Apply = Callable[[Batch], Awaitable[Reply]]


class TaskPump(Pump):
    def __init__(self, session: Callable[[], AbstractAsyncContextManager[Apply]], lock: threading.RLock) -> None:
        super().__init__(lock)
        self._session = session
        self._loop: asyncio.AbstractEventLoop | None = None
        self._workers: set[asyncio.Task[None]] = set()
        self._carriers: dict[Sent, asyncio.Task[None]] = {}
        self._coming: asyncio.Task[None] | None = None
        """A worker that is about to look at the ready lanes."""

    def kick(self, lane: Lane) -> None:
        loop = asyncio._get_running_loop()
        if loop is not self._loop and loop is not None and not (self._loop and self._loop.is_running()):
            self._move_to(loop)
        super().kick(lane)

    def _move_to(self, loop: asyncio.AbstractEventLoop) -> None:
        """Take up on a new loop what one that has stopped left undone."""
        self._loop, self._coming = loop, None
        self._workers.clear()
        self._carriers.clear()
        alarms, self._alarms = self._alarms, {}
        for lane in alarms:
            if lane.sent:
                lane.fail(lane.sent, RuntimeError("the event loop stopped"), monotonic())
            self.kick(lane)

    def _hire(self) -> None:
        loop = self._loop
        if loop is None or loop.is_closed() or self._coming or not self._ready or len(self._workers) >= MOST_CALLS:
            return
        if asyncio._get_running_loop() is not loop:
            loop.call_soon_threadsafe(self._hire)
            return
        # An empty context, so that a batch is not traced as part of whichever caller came first.
        task = loop.create_task(self._work(), name="tokenweir-pump", context=contextvars.Context())
        if not task.done():
            self._workers.add(task)
            self._coming = task
            task.add_done_callback(self._retire)
            # Tidying up after a cancelled caller may be cut short by the loop's end, and that is no fault.
            task._log_destroy_pending = False  # type: ignore[attr-defined]

    def _retire(self, task: "asyncio.Task[None]") -> None:
        self._workers.discard(task)
        if self._coming is task:
            self._coming = None
        if self._ready:  # After a pause, since a loop that cancels its tasks is usually about to close.
            task.get_loop().call_later(0.1 if task.cancelled() else 0, self._hire)

    async def _work(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        async with self._session() as apply:
            while work := self._claim_work():
                await self._carry(apply, *work, task)
                # The callers that were just woken run first, so what they ask next goes straight out.
                self._coming = task
                await asyncio.sleep(0)

    def _claim_work(self) -> tuple[Lane, Sent] | None:
        with self._lock:
            self._coming = None
            work = self._next()
            if self._ready:
                self._hire()
            return work

    async def _carry(self, apply: Apply, lane: Lane, sent: Sent, task: "asyncio.Task[None]") -> None:
        self._carriers[sent] = task
        outcome: Reply | BaseException
        try:
            outcome = await apply(sent.batch)
        except asyncio.CancelledError as error:
            with self._lock:
                lane.fail(sent, error, monotonic())
                self._arm(lane)
            raise
        except Exception as error:  # noqa: BLE001 - the outage policy decides what callers see
            outcome = error
        finally:
            self._carriers.pop(sent, None)
        with self._lock:
            self._finish(lane, sent, outcome)

    def _call_at(self, when: float, lane: Lane) -> None:
        assert self._loop is not None
        self._loop.call_later(when - monotonic(), self._on_alarm, lane, when)

    def _on_alarm(self, lane: Lane, when: float) -> None:
        with self._lock:
            self._ring(lane, when)

    def _abandon(self, sent: Sent) -> None:
        if task := self._carriers.pop(sent, None):
            self._workers.discard(task)
            task.cancel()
            if self._ready:
                self._hire()
