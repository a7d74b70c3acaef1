"""The asyncio front."""

import inspect
import threading
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, nullcontext
from typing import Any, Self

from tokenweir import _checks
from tokenweir.backends.memory import MemoryBackendBuilder
from tokenweir.backends.protocol import Batch, RateLimiterBackend, Reply
from tokenweir.backends.redis import RedisBackendBuilder
from tokenweir.backends.status import BucketStatus, FamilyStatus, describe
from tokenweir.limiter import admin, settling
from tokenweir.limiter.callbacks import RateLimiterCallbacks
from tokenweir.limiter.drivers import drive_async
from tokenweir.limiter.front import Front
from tokenweir.limiter.requests import Counted, refund_from_response
from tokenweir.limiter.scope import ReservedCall
from tokenweir.limiter.task_pump import TaskPump
from tokenweir.limiter.terms import Priority
from tokenweir.reservation import CapacityReservation


class RateLimiter(Front[RateLimiterBackend]):
    """Reserves usage before a call and refunds the rest afterwards. Make one per process and event loop."""

    async def acquire_capacity(
        self,
        usage: Mapping[str, float],
        model: str,
        *,
        timeout: float | None = None,
        priority: Priority = 0,
        customer_id: str | None = None,
    ) -> CapacityReservation:
        """Wait for this request's turn and reserve `usage` from all of the model's quotas.

        Raises `AcquireTimeoutError` after `timeout` seconds (0 asks once), `RequestTooLargeError` if it
        can never fit, `BackendUnavailableError` in an outage, and `ValueError` for bad usage.
        """
        claim = self._core.claim(usage, model, customer_id, priority)
        if steps := self._core.acquire(claim, timeout):
            await drive_async(steps)
        return CapacityReservation(claim)

    async def acquire_capacity_for_request(
        self,
        *,
        extra_usage: Mapping[str, float] | None = None,
        timeout: float | None = None,
        request_id: str | None = None,
        priority: Priority = 0,
        customer_id: str | None = None,
        **request: Any,
    ) -> CapacityReservation:
        """`acquire_capacity` for what the model's `usage_counter` makes of `request`, plus `extra_usage`."""
        counted = Counted(self._core, request, extra_usage, request_id)
        await drive_async(counted.steps(timeout, customer_id, priority))
        return CapacityReservation(counted.claim)

    async def refund_capacity(self, actual_usage: Mapping[str, float], reservation: CapacityReservation) -> None:
        """Settle: return what was not used, charge any excess, and emit the usage event.

        It works during an outage and after closing. Raises `DuplicateRefundError`,
        `UnknownReservationError`, or `ValueError` for bad usage, which leaves the reservation open.
        """
        if steps := settling.refund(self._core, actual_usage, reservation):
            await drive_async(steps)

    async def refund_capacity_from_response(
        self, reservation: CapacityReservation, response: object = None, *, usage: object = None
    ) -> None:
        """`refund_capacity` with the counts in a provider's response or usage, as an object or a dict."""
        if steps := refund_from_response(self._core, reservation, response, usage):
            await drive_async(steps)

    async def record_usage(
        self, usage: Mapping[str, float], model: str, *, customer_id: str | None = None
    ) -> CapacityReservation:
        """Charge usage that has already happened, into debt if need be. The result is already settled."""
        claim = self._core.claim(usage, model, customer_id, is_past=True)
        await drive_async(self._core.record(claim))
        return CapacityReservation(claim)

    @asynccontextmanager
    async def reserve(
        self,
        usage: Mapping[str, float],
        model: str,
        *,
        timeout: float | None = None,
        usage_on_error: Mapping[str, float] | None = None,
        priority: Priority = 0,
        customer_id: str | None = None,
    ) -> AsyncIterator[ReservedCall]:
        """Acquire for a block, and settle when it ends.

        The charge is what `set_actual_usage` was given; failing that, `usage_on_error` if the block
        raised; failing that, the whole reservation.
        """
        claim = self._core.claim(usage, model, customer_id, priority)
        call = ReservedCall(self._core, claim, usage_on_error)
        if steps := self._core.acquire(claim, timeout):
            await drive_async(steps)
        try:
            yield call
        except BaseException as error:
            # A generator that is being closed may not await. The refund is under way all the same.
            if (steps := call._settle(error)) and not isinstance(error, GeneratorExit):
                await drive_async(steps)
            raise
        if steps := call._settle(None):
            await drive_async(steps)

    async def set_max_capacity(self, model: str, metric: str, per_seconds: int, value: float) -> None:
        """Override one limit for the whole fleet. Raises `ValueError` if the model has no such quota."""
        await drive_async(admin.change_limit(self._core, model, metric, per_seconds, _checks.positive(value, "value")))

    async def clear_max_capacity(self, model: str, metric: str, per_seconds: int) -> None:
        """Go back to the configured limit, for the whole fleet."""
        await drive_async(admin.change_limit(self._core, model, metric, per_seconds, 0))

    async def remaining(self, *, customer_id: str | None = None, model: str | None = None) -> list[BucketStatus]:
        """What is left of a customer's budget or a model's quotas. Raises `BackendUnavailableError`."""
        buckets: list[BucketStatus] = []
        await drive_async(admin.remaining(self._core, customer_id, model, buckets))
        return buckets

    async def fleet_state(self) -> list[FamilyStatus]:
        """Every family as the backend holds it now. Raises the backend's own errors."""
        self._core.check_process()
        backend = self._backend
        return describe(backend.read() if isinstance(backend, MemoryBackendBuilder) else await backend.read())

    async def aclose(self) -> None:
        """Fail the waiters with `LimiterClosedError` and deliver pending refunds. Telemetry stays open."""
        await drive_async(admin.close(self._core))
        if not isinstance(self._backend, MemoryBackendBuilder):
            await self._backend.aclose()

    def close(self) -> None:
        """`aclose` for code that cannot await: it does not wait, and leaves the backend open."""
        admin.close(self._core).close()

    async def __aenter__(self) -> Self:
        self._core.check_open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def _check_parts(self, callbacks: RateLimiterCallbacks | None) -> None:
        backend = self._backend
        if not isinstance(backend, MemoryBackendBuilder) and not inspect.iscoroutinefunction(backend.apply):
            raise TypeError(f"{type(backend).__name__} would block the event loop; use it with SyncRateLimiter")

    def _new_pump(self, lock: threading.RLock) -> TaskPump:
        backend = self._backend

        async def apply(batch: Batch) -> Reply:
            return backend.apply(batch) if isinstance(backend, MemoryBackendBuilder) else await backend.apply(batch)

        # A subclass may have changed `apply`, and a session would pass that by.
        return TaskPump(backend._session if type(backend) is RedisBackendBuilder else lambda: nullcontext(apply), lock)
