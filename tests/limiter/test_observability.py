import asyncio
import contextvars
import json
import logging
import threading

import pytest

from tests.support.fleet import SLOW, config, eventually, level, queue_up
from tokenweir import RateLimiter, RateLimiterCallbacks, SyncRateLimiterCallbacks, create_logging_callbacks

BUCKET = ("tokens", SLOW)


async def test_callbacks_tell_the_story_of_a_wait(fleet):
    heard = []

    def hook(name):
        return lambda **details: heard.append((name, details))

    def told(name):
        return [details for heard_name, details in heard if heard_name == name]

    names = RateLimiterCallbacks.__slots__
    limiter = fleet(config(tokens=100), callbacks=RateLimiterCallbacks(**{name: hook(name) for name in names}))
    held = await limiter.acquire_capacity({"tokens": 80}, "m")
    waiter = await queue_up(limiter, {"tokens": 50})
    await eventually(lambda: told("on_wait_start"))
    await limiter.refund_capacity({"tokens": 10}, held)
    await waiter

    def rounded(details):
        return [round(value[BUCKET]) for name, value in details.items() if name.endswith("capacities")]

    assert told("on_missing_consumption_data") == [{"model_family": "m", "usage_metric": "tokens", "per_seconds": SLOW}]
    assert [rounded(details) for details in told("on_capacity_consumed")] == [[100, 20], [90, 40]]
    assert [rounded(details) for details in told("on_wait_start")] == [[20]]
    (refund,), (ended,) = told("on_capacity_refunded"), told("after_wait_end_consumption")
    assert (rounded(refund), refund["refunded_usage"]) == ([20, 90], {"tokens": 70})
    assert ended["wait_time_s"] > 0
    events = [details["event"] for details in told("on_lifecycle_event")]
    assert [(event.event_type, event.usage) for event in events if event.reservation_id == held.reservation_id] == [
        ("capacity_consumed", {"tokens": 80}),
        ("capacity_refunded", {"tokens": 10}),
    ]


async def test_a_failing_or_slow_callback_does_not_fail_the_call(local, caplog):
    release = threading.Event()

    async def sleep(**_):
        await asyncio.sleep(60)

    callbacks = RateLimiterCallbacks(
        on_capacity_consumed=sleep if local.front == "async" else lambda **_: release.wait(),
        on_capacity_refunded=lambda **_: 1 / 0,
    )
    limiter = local(config(tokens=100), callbacks=callbacks, callback_timeout=0.2)
    await limiter.refund_capacity({"tokens": 10}, await limiter.acquire_capacity({"tokens": 60}, "m"))
    release.set()
    assert await level(limiter) == 90
    assert "ran past callback_timeout" in caplog.text
    assert "ZeroDivisionError" in caplog.text


async def test_callbacks_see_the_caller_s_context_variables(local):
    variable, seen = contextvars.ContextVar("variable"), []
    callbacks = RateLimiterCallbacks(on_capacity_consumed=lambda **_: seen.append(variable.get()))
    variable.set("here")
    await local(config(tokens=1), callbacks=callbacks).acquire_capacity({"tokens": 1}, "m")
    assert seen == ["here"]


async def test_cancellation_inside_a_callback_returns_the_capacity():
    entered = asyncio.Event()

    async def hang(**_):
        entered.set()
        await asyncio.sleep(60)

    async with RateLimiter(config(tokens=100), callbacks=RateLimiterCallbacks(on_capacity_consumed=hang)) as limiter:
        task = asyncio.create_task(limiter.acquire_capacity({"tokens": 60}, "m"))
        await entered.wait()
        task.cancel()
        await asyncio.wait([task])
    assert await level(limiter) == 100


def test_sync_callbacks_must_not_be_async():
    async def callback(**_):
        pass

    with pytest.raises(TypeError, match="on_wait_start is async"):
        SyncRateLimiterCallbacks(on_wait_start=callback)


async def test_logging(local, caplog):
    caplog.set_level(logging.DEBUG, "tokenweir")
    limiter = local(config(tokens=100), callbacks=create_logging_callbacks(capacity_consumed="warning"))
    held = await limiter.acquire_capacity({"tokens": 60}, "m")
    await limiter.refund_capacity({"tokens": 10}, held)
    assert caplog.messages[0].startswith("tokenweir 0.")
    assert [record.message[:17] for record in caplog.records if record.levelname == "WARNING"] == ["capacity consumed"]
    structured = [record for record in caplog.records if hasattr(record, "tokenweir_event")]
    assert [(record.name, record.tokenweir_event["reservation_id"]) for record in structured] == [
        ("tokenweir.acquire", held.reservation_id),
        ("tokenweir.refund", held.reservation_id),
    ]


async def test_the_snapshot_is_plain_and_redacted(fleet):
    limiter = fleet(config(tokens=100))
    held = await limiter.acquire_capacity({"tokens": 60}, "m")
    waiter = await queue_up(limiter, {"tokens": 60})
    state = limiter.snapshot_state()
    assert (state["in_flight_reservations"], state["waiters"], state["model_families"]) == (1, 1, 1)
    assert state["backend_type"] == (fleet.kind if fleet.kind in ("memory", "sqlite") else "redis")
    assert round(state["buckets"][0]["level"]) == 40
    assert fleet.prefix not in json.dumps(state)
    assert str(fleet.place) not in json.dumps(state)
    await limiter.refund_capacity({"tokens": 0}, held)
    await waiter
