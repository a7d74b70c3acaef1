"""The blocking front."""

import asyncio
import functools
import inspect
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from tokenweir import _checks
from tokenweir.backends.protocol import SyncRateLimiterBackend
from tokenweir.backends.status import BucketStatus, FamilyStatus, describe
from tokenweir.limiter import admin, settling
from tokenweir.limiter.callbacks import RateLimiterCallbacks, require_plain
from tokenweir.limiter.drivers import drive_sync
from tokenweir.limiter.front import Front
from tokenweir.limiter.jobs import Claim
from tokenweir.limiter.requests import Counted, refund_from_response
from tokenweir.limiter.scope import ReservedCall
from tokenweir.limiter.terms import Priority
from tokenweir.limiter.thread_pump import ThreadPump
from tokenweir.reservation import CapacityReservation


class SyncRateLimiter(Front[SyncRateLimiterBackend]):
    """`RateLimiter` for code that blocks, with the same methods and errors. Threads may share one."""

    def acquire_capacity(
        self,
        usage: Mapping[str, float],
        model: str,
        *,
        timeout: float | None = None,
        priority: Priority = 0,
        customer_id: str | None = None,
    ) -> CapacityReservation:
        """Wait for this request's turn and reserve `usage`. See `RateLimiter.acquire_capacity`."""
        return self._acquire(self._core.claim(usage, model, customer_id, priority), timeout)

    def acquire_capacity_for_request(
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
        drive_sync(counted.steps(timeout, customer_id, priority))
        return CapacityReservation(counted.claim)

    def refund_capacity(self, actual_usage: Mapping[str, float], reservation: CapacityReservation) -> None:
        """Settle a reservation. See `RateLimiter.refund_capacity`."""
        if steps := settling.refund(self._core, actual_usage, reservation):
            drive_sync(steps)

    def refund_capacity_from_response(
        self, reservation: CapacityReservation, response: object = None, *, usage: object = None
    ) -> None:
        """`refund_capacity` with the counts in a provider's response or usage, as an object or a dict."""
        if steps := refund_from_response(self._core, reservation, response, usage):
            drive_sync(steps)

    def record_usage(
        self, usage: Mapping[str, float], model: str, *, customer_id: str | None = None
    ) -> CapacityReservation:
        """Charge usage that has already happened, into debt if need be. The result is already settled."""
        claim = self._core.claim(usage, model, customer_id, is_past=True)
        drive_sync(self._core.record(claim))
        return CapacityReservation(claim)

    @contextmanager
    def reserve(
        self,
        usage: Mapping[str, float],
        model: str,
        *,
        timeout: float | None = None,
        usage_on_error: Mapping[str, float] | None = None,
        priority: Priority = 0,
        customer_id: str | None = None,
    ) -> Iterator[ReservedCall]:
        """Acquire for a block, and settle when it ends. See `RateLimiter.reserve`."""
        claim = self._core.claim(usage, model, customer_id, priority)
        call = ReservedCall(self._core, claim, usage_on_error)
        self._acquire(claim, timeout)
        try:
            yield call
        except BaseException as error:
            if steps := call._settle(error):
                drive_sync(steps)
            raise
        if steps := call._settle(None):
            drive_sync(steps)

    def set_max_capacity(self, model: str, metric: str, per_seconds: int, value: float) -> None:
        """Override one limit for the whole fleet. Raises `ValueError` if the model has no such quota."""
        drive_sync(admin.change_limit(self._core, model, metric, per_seconds, _checks.positive(value, "value")))

    def clear_max_capacity(self, model: str, metric: str, per_seconds: int) -> None:
        """Go back to the configured limit, for the whole fleet."""
        drive_sync(admin.change_limit(self._core, model, metric, per_seconds, 0))

    def remaining(self, *, customer_id: str | None = None, model: str | None = None) -> list[BucketStatus]:
        """What is left of a customer's budget or a model's quotas. Raises `BackendUnavailableError`."""
        buckets: list[BucketStatus] = []
        drive_sync(admin.remaining(self._core, customer_id, model, buckets))
        return buckets

    def fleet_state(self) -> list[FamilyStatus]:
        """Every family as the backend holds it now. Raises the backend's own errors."""
        self._core.check_process()
        return describe(self._backend.read())

    def close(self) -> None:
        """Fail the waiters with `LimiterClosedError` and deliver pending refunds. Telemetry stays open."""
        drive_sync(admin.close(self._core))
        self._pump.stop()
        self._backend.close()

    def __enter__(self) -> Self:
        self._core.check_open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _acquire(self, claim: Claim, timeout: float | None) -> CapacityReservation:
        if asyncio._get_running_loop() is not None:
            _warn_of_blocked_loop()
        try:
            if steps := self._core.acquire(claim, timeout):
                drive_sync(steps)
            return CapacityReservation(claim)
        except BaseException:  # KeyboardInterrupt can also land outside the steps.
            self._core.withdraw(claim)
            raise

    def _check_parts(self, callbacks: RateLimiterCallbacks | None) -> None:
        if inspect.iscoroutinefunction(self._backend.apply):
            raise TypeError(f"{type(self._backend).__name__} is async; use it with RateLimiter, or its Sync twin")
        if callbacks:
            require_plain(callbacks)

    def _new_pump(self, lock: threading.RLock) -> ThreadPump:
        self._pump = ThreadPump(self._backend.apply, lock)
        return self._pump


@functools.cache
def _warn_of_blocked_loop() -> None:
    warnings.warn(
        "SyncRateLimiter blocks the running event loop while it waits; use RateLimiter in async code",
        RuntimeWarning,
        stacklevel=4,
    )
