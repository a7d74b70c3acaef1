import asyncio
import json

import pytest

from tests.support.commands import ROOT
from tests.support.fleet import SLOW, Fleet, config, eventually, level, status
from tests.support.topologies import ask
from tokenweir import AcquireTimeoutError, BackendUnavailableError, RequestTooLargeError, Telemetry


@pytest.fixture
async def fleet(front, own_server):
    async with Fleet(front, "redis", own_server.url, socket_timeout=None) as fleet:
        yield fleet
        own_server.thaw()


def available(limiter):
    return limiter.snapshot_state()["backend"]["available"]


async def test_by_default_an_outage_raises_and_ends_by_itself(fleet, own_server):
    limiter = fleet(config(tokens=100), backend_timeout=0.4)
    await limiter.acquire_capacity({"tokens": 60}, "m")
    own_server.kill()
    with pytest.raises(BackendUnavailableError) as caught:
        await limiter.acquire_capacity({"tokens": 1}, "m")
    assert caught.value.__cause__ is not None
    with pytest.raises(BackendUnavailableError):
        await limiter.set_max_capacity("m", "tokens", SLOW, 5)
    assert not available(limiter)
    assert str(own_server.port) not in json.dumps(limiter.snapshot_state()["backend"])
    own_server.start()
    await eventually(lambda: available(limiter))
    assert await level(limiter) == 40


async def test_calls_can_be_let_through_and_are_charged_afterwards(fleet, own_server):
    limiter = fleet(config(tokens=100), on_outage="allow", backend_timeout=0.4)
    own_server.kill()
    for _ in range(5):
        await limiter.refund_capacity({"tokens": 60}, await limiter.acquire_capacity({"tokens": 60}, "m"))
    with pytest.raises(RequestTooLargeError):
        await limiter.acquire_capacity({"tokens": 101}, "m")
    own_server.start()
    await eventually(lambda: available(limiter))
    assert await level(limiter) == 0


async def test_a_worker_alone_keeps_to_its_share_of_what_was_left(fleet, own_server):
    limiter = fleet(config(tokens=100), on_outage="local", local_share=1 / 4, backend_timeout=0.4)
    await limiter.acquire_capacity({"tokens": 20}, "m")
    own_server.kill()
    held = await limiter.acquire_capacity({"tokens": 20}, "m")
    with pytest.raises(AcquireTimeoutError, match="retry in"):
        await limiter.acquire_capacity({"tokens": 1}, "m", timeout=0)
    waiter = asyncio.create_task(limiter.acquire_capacity({"tokens": 10}, "m"))
    await limiter.refund_capacity({"tokens": 5}, held)
    await waiter
    own_server.start()
    await eventually(lambda: available(limiter))
    assert await level(limiter) == 80 - 15 * 4


async def test_a_short_timeout_gets_the_policy_and_not_a_timeout(fleet, own_server):
    limiter = fleet(config(tokens=100), on_outage="allow", backend_timeout=60)
    own_server.kill()
    assert (await limiter.acquire_capacity({"tokens": 1}, "m", timeout=0)).usage == {"tokens": 1}


async def test_timeout_holds_while_redis_hangs_and_the_late_grant_is_undone(fleet, own_server):
    limiter = fleet(config(tokens=100), backend_timeout=100)
    await limiter.acquire_capacity({"tokens": 10}, "m")
    own_server.freeze()
    with pytest.raises(AcquireTimeoutError, match="had not answered"):
        await limiter.acquire_capacity({"tokens": 50}, "m", timeout=0.1)
    own_server.thaw()
    await limiter.acquire_capacity({"tokens": 0}, "m")
    assert await level(limiter) == 90


async def test_a_refund_during_a_hang_returns_keeps_its_event_and_arrives_later(fleet, own_server, tmp_path):
    with Telemetry(ledger=tmp_path / "ledger") as telemetry:
        limiter = fleet(config(tokens=100), telemetry=telemetry, backend_timeout=0.4)
        held = [await limiter.acquire_capacity({"tokens": 40}, "m") for _ in range(2)]
        own_server.freeze()
        for reservation in held:
            await limiter.refund_capacity({"tokens": 10}, reservation)
        with pytest.raises(BackendUnavailableError):
            await limiter.acquire_capacity({"tokens": 5}, "m")
    assert telemetry.stats()["delivered"] == 2
    own_server.thaw()
    await eventually(lambda: available(limiter))
    assert (await level(limiter), (await status(limiter)).in_flight) == (80, 0)


async def test_a_hang_ends_the_calls_of_many_families(fleet, own_server):
    limiter = fleet(config(tokens=100), backend_timeout=0.5)
    own_server.freeze()
    calls = [limiter.acquire_capacity({"tokens": 1}, f"m{number}") for number in range(200)]
    results = await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 30)
    assert {type(result) for result in results} == {BackendUnavailableError}


async def test_workers_put_back_levels_and_overrides_that_redis_lost(fleet, own_server):
    veteran, newcomer = fleet(config(tokens=100)), fleet(config(tokens=100))
    await veteran.set_max_capacity("m", "tokens", SLOW, 50)
    held = await veteran.acquire_capacity({"tokens": 40}, "m")
    ask(own_server, "FLUSHALL")
    await newcomer.acquire_capacity({"tokens": 1}, "m")
    await veteran.refund_capacity({"tokens": 43}, held)
    with pytest.raises(TimeoutError):
        await veteran.acquire_capacity({"tokens": 10}, "m", timeout=0)
    (bucket,) = (await status(newcomer)).buckets
    assert (round(bucket.level), bucket.override) == (7, 50)


async def test_the_documented_acl_is_enough(front, own_server):
    rule = next(line for line in (ROOT / "docs/operations.md").read_text().splitlines() if line.startswith("ACL SET"))
    ask(own_server, *rule.split())
    async with Fleet(front, "redis", own_server.url, username="tokenweir", password="PASSWORD") as fleet:
        fleet.prefix = "prod"
        limiter = fleet(config(tokens=100))
        await limiter.refund_capacity({"tokens": 10}, await limiter.acquire_capacity({"tokens": 60}, "m"))
        assert await level(limiter) == 90
