"""Checks that a custom backend keeps the protocol. Point it at scratch storage: it leaves families behind."""

import asyncio
import inspect
import os
from collections.abc import Callable
from typing import Any

from tokenweir.backends.bucket import Rule
from tokenweir.backends.protocol import (
    Batch,
    Override,
    Plan,
    RateLimiterBackend,
    Reading,
    Recollection,
    Refund,
    Reply,
    SyncRateLimiterBackend,
    Take,
)
from tokenweir.errors import BackendConformanceError

_DECADE = 10 * 365 * 86_400
"""A window so long that refill plays no part."""
_BUCKET = f"tokens/{_DECADE}"


async def check_backend(backend: RateLimiterBackend | SyncRateLimiterBackend) -> None:
    """Raises `BackendConformanceError`, naming each promise that the backend broke."""
    broken = []
    for check in _CHECKS:
        try:
            await check(_Family(backend))
        except Exception as error:  # noqa: BLE001 - it goes into the report
            broken.append(f"{check.__name__.strip('_').replace('_', ' ')}: {error or type(error).__name__}")
    if broken:
        raise BackendConformanceError("the backend broke these promises:\n- " + "\n- ".join(broken))


def check_sync_backend(backend: SyncRateLimiterBackend) -> None:
    """`check_backend` for code with no event loop."""
    asyncio.run(check_backend(backend))


class _Family:
    """A new family with one bucket of 100."""

    def __init__(self, backend: RateLimiterBackend | SyncRateLimiterBackend, name: str = "") -> None:
        self.backend = backend
        self.plan = Plan(name or f"check:{{{os.urandom(8).hex()}}}/é", (Rule(_BUCKET, 100, _DECADE, 0),), 60)

    async def send(self, worker: str = "one", **parts: Any) -> Reply:
        reply: Reply = await self._call(self.backend.apply, Batch(self.plan, worker, **parts))
        return reply

    async def take(self, id: str, amount: float, worker: str = "one", hold: float = 0) -> int:
        return (await self.send(worker, takes=[Take(id, [amount], 0, hold)])).granted

    async def level(self) -> int:
        return round((await self.send("observer")).state.buckets[_BUCKET].level)

    async def reading(self) -> Reading:
        readings: list[Reading] = await self._call(self.backend.read)
        (reading,) = (reading for reading in readings if reading.family == self.plan.family)
        return reading

    @staticmethod
    async def _call(method: Callable[..., Any], *arguments: object) -> Any:
        if inspect.iscoroutinefunction(method):
            return await method(*arguments)
        return await asyncio.to_thread(method, *arguments)


def _expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise AssertionError(f"{what} was {got}, not {wanted}")


async def _state_is_kept_between_calls(family: _Family) -> None:
    _expect("the grants", [await family.take("a", 60), await family.take("b", 60)], [1, 0])
    _expect("the level", await family.level(), 40)


async def _a_repeated_batch_changes_nothing(family: _Family) -> None:
    _expect("the grants", [await family.take("a", 60), await family.take("a", 60)], [1, 1])
    replies = [await family.send(refunds=[Refund("a", [20])]) for _ in range(2)]
    _expect("the missing records", [reply.missing for reply in replies], [[], ["a"]])
    _expect("the level", await family.level(), 60)


async def _calls_are_atomic(family: _Family) -> None:
    grants = await asyncio.gather(*(family.take(f"r{n}", 10, f"w{n}") for n in range(30)))
    _expect("the number of grants", sum(grants), 10)


async def _families_are_apart(family: _Family) -> None:
    await family.take("a", 100)
    _expect("another family's level", await _Family(family.backend, family.plan.family.upper()).level(), 100)


async def _tickets_keep_the_order(family: _Family) -> None:
    await family.take("a", 60)
    await family.take("large", 80, "early", hold=30)
    _expect("the grants past an older ticket", await family.take("small", 1, "late"), 0)


async def _overrides_and_debts_are_kept(family: _Family) -> None:
    await family.send(overrides=[Override(_BUCKET, 50)], charges=[Take("a", [70])])
    _expect("the level", await family.level(), -20)
    _expect("the limit", (await family.reading()).state.buckets[_BUCKET].limit, 50)


async def _lost_state_is_noticed(family: _Family) -> None:
    _expect("stale", (await family.send(seen=(1.0, 2.0))).stale, True)
    state = (await family.send(seen=(1.0, 2.0), restore=[Recollection(30, 0, 0)])).state
    _expect("stale after restoring", (await family.send(seen=(state.born, state.stamp))).stale, False)
    _expect("the level", await family.level(), 30)


async def _records_follow_calls_in_flight(family: _Family) -> None:
    await family.send(takes=[Take("a", [1]), Take("b", [1])])
    await family.send(refunds=[Refund("a", [0])])
    _expect("the calls in flight", (await family.reading()).in_flight, 1)


async def _time_is_in_seconds(family: _Family) -> None:
    before = (await family.send()).now
    await asyncio.sleep(0.2)
    _expect("a clock that moved as it should", 0.15 < (await family.send()).now - before < 20, True)


_CHECKS = (
    _state_is_kept_between_calls,
    _a_repeated_batch_changes_nothing,
    _calls_are_atomic,
    _families_are_apart,
    _tickets_keep_the_order,
    _overrides_and_debts_are_kept,
    _lost_state_is_noticed,
    _records_follow_calls_in_flight,
    _time_is_in_seconds,
)
