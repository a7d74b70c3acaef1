import json

import pytest

from tests.support.commands import python, start_python
from tests.support.fleet import Fleet, config, eventually, status

SETUP = """
    import json, os, random, signal, sys, time, redis, tokenweir
    from tests.support.fleet import config

    backend = tokenweir.SyncRedisBackendBuilder(redis.from_url(sys.argv[1]), key_prefix=sys.argv[2])
    limiter = tokenweir.SyncRateLimiter(config(tokens=1000), backend)
"""


async def test_the_ticket_of_a_killed_waiter_expires(redis_server):
    async with Fleet("async", "redis", redis_server.url) as fleet:
        limiter = fleet(config(tokens=1000))
        await limiter.acquire_capacity({"tokens": 500}, "m")

        async def has_ticket():
            return (await status(limiter)).waiting_workers

        source = SETUP + "    limiter.acquire_capacity({'tokens': 900}, 'm')"
        with start_python(source, redis_server.url, fleet.prefix) as waiter:
            await eventually(has_ticket)
            with pytest.raises(TimeoutError):
                await limiter.acquire_capacity({"tokens": 1}, "m", timeout=0)
            waiter.kill()
        await limiter.acquire_capacity({"tokens": 1}, "m", timeout=10)
        assert not await has_ticket()


INTERRUPTED = """
    def interrupt(_, frame):
        # Once the call is returning, no library can tell whether its caller got the result.
        while frame and frame.f_code.co_name != "drive_sync":
            frame = frame.f_back
        if frame:
            signal.setitimer(signal.ITIMER_REAL, 0)  # A second one could cut the clean-up short.
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, interrupt)
    limiter.acquire_capacity({"tokens": 100}, "m")
    dice, interrupted = random.Random(3), 0
    for _ in range(400):
        wanted = dice.choice([10, 950])
        try:
            signal.setitimer(signal.ITIMER_REAL, dice.uniform(1e-5, 1e-3), 0.002)
            held = limiter.acquire_capacity({"tokens": wanted}, "m")
            limiter.refund_capacity({"tokens": 0}, held)
        except KeyboardInterrupt:
            interrupted += 1
        signal.setitimer(signal.ITIMER_REAL, 0)
    limiter.close()
    (family,) = limiter.fleet_state()
    print(json.dumps([interrupted, round(family.buckets[0].level), family.in_flight, family.waiting_workers]))
"""


def test_keyboard_interrupts_lose_no_capacity(redis_server, prefix):
    interrupted, *state = json.loads(python(SETUP + INTERRUPTED, redis_server.url, prefix))
    assert interrupted > 150
    assert state == [900, 1, 0]
