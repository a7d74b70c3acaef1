import asyncio
import pickle
import time

import pytest

from tests.support.fleet import SLOW, config, eventually, level, queue_up, status
from tokenweir import (
    AcquireTimeoutError,
    LimiterClosedError,
    PerModelConfig,
    Quota,
    RequestTooLargeError,
    UsageQuotas,
)


async def test_a_request_takes_from_all_its_buckets_or_none(fleet):
    limiter = fleet(config(requests=10, tokens=100))
    await limiter.acquire_capacity({"requests": 1, "tokens": 80}, "m")
    with pytest.raises(TimeoutError):
        await limiter.acquire_capacity({"requests": 1, "tokens": 30}, "m", timeout=0)
    assert (await level(limiter, "requests"), await level(limiter)) == (9, 20)


async def test_each_window_of_a_metric_is_a_bucket(fleet):
    quotas = [Quota(metric="tokens", limit=1000, per_seconds=1), Quota(metric="tokens", limit=100, per_seconds=SLOW)]
    limiter = fleet(PerModelConfig(quotas=UsageQuotas(quotas)))
    await limiter.acquire_capacity({"tokens": 100}, "m")
    with pytest.raises(AcquireTimeoutError) as caught:
        await limiter.acquire_capacity({"tokens": 1}, "m", timeout=0)
    assert caught.value.per_seconds == SLOW


async def test_a_waiter_is_admitted_by_refill(fleet):
    limiter = fleet(config(window=1, tokens=100))
    started = time.monotonic()
    await limiter.acquire_capacity({"tokens": 100}, "m")
    await limiter.acquire_capacity({"tokens": 20}, "m", timeout=20)
    assert time.monotonic() - started >= 0.2


async def test_a_timeout_names_the_quota_and_when_to_retry(fleet):
    limiter = fleet(config(window=1000, requests=100, tokens=100))
    await limiter.acquire_capacity({"requests": 1, "tokens": 100}, "m")
    with pytest.raises(TimeoutError, match=r"100 tokens per 1000 s.*retry in") as caught:
        await limiter.acquire_capacity({"requests": 1, "tokens": 50}, "m", timeout=0.05)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.reason, error.model_family, error.metric) == ("acquire_timeout", "m", "tokens")
    assert error.retry_after == pytest.approx(501, abs=10)
    assert limiter.snapshot_state()["waiters"] == 0


async def test_many_calls_with_no_timeout_to_spare_are_all_tried(fleet):
    limiter = fleet(config(tokens=40))
    calls = [limiter.acquire_capacity({"tokens": 1}, "m", timeout=0) for _ in range(50)]
    await limiter.refund_capacity({"tokens": 0}, await limiter.acquire_capacity({"tokens": 1}, "m"))
    results = await asyncio.gather(*calls, return_exceptions=True)
    assert sum(isinstance(result, TimeoutError) for result in results) == 10


async def test_a_request_that_can_never_fit_fails_at_once_even_behind_a_waiter(fleet):
    limiter = fleet(config(tokens=100))
    with pytest.raises(RequestTooLargeError, match="101 tokens can never fit the quota of 100 tokens"):
        await limiter.acquire_capacity({"tokens": 101}, "m")
    held = await limiter.acquire_capacity({"tokens": 100}, "m")
    waiter = await queue_up(limiter, {"tokens": 50})
    with pytest.raises(ValueError, match="never fit"):
        await limiter.acquire_capacity({"tokens": 101}, "m")
    await limiter.refund_capacity({"tokens": 0}, held)
    await waiter


async def test_waiters_in_one_process_are_served_in_order(fleet):
    limiter = fleet(config(tokens=100))
    held = await limiter.acquire_capacity({"tokens": 100}, "m")
    large, small = await queue_up(limiter, {"tokens": 90}), await queue_up(limiter, {"tokens": 20})
    await limiter.refund_capacity({"tokens": 0}, held)
    first = await large
    assert not small.done()
    await limiter.refund_capacity({"tokens": 10}, first)
    await small


async def test_small_requests_do_not_pass_another_process_s_large_one(fleet):
    one, other = fleet(config(tokens=100)), fleet(config(tokens=100))
    held = await other.acquire_capacity({"tokens": 60}, "m")
    large = await queue_up(one, {"tokens": 80})

    async def has_ticket():
        return (await status(other)).waiting_workers

    await eventually(has_ticket)
    with pytest.raises(TimeoutError):
        await other.acquire_capacity({"tokens": 1}, "m", timeout=0)
    await other.refund_capacity({"tokens": 10}, held)
    await other.acquire_capacity({"tokens": 10}, "m", timeout=0)  # There is room for both.
    await large
    assert await level(one) == 0


async def test_a_refused_request_that_will_not_wait_holds_no_place(fleet):
    one, other = fleet(config(tokens=100)), fleet(config(tokens=100))
    await one.acquire_capacity({"tokens": 60}, "m")
    with pytest.raises(TimeoutError):
        await one.acquire_capacity({"tokens": 80}, "m", timeout=0)
    await other.acquire_capacity({"tokens": 40}, "m", timeout=0)
    assert await level(one) == 0


async def test_the_next_in_line_moves_up_when_the_head_gives_up(fleet):
    limiter = fleet(config(tokens=100))
    await limiter.acquire_capacity({"tokens": 60}, "m")
    head = await queue_up(limiter, {"tokens": 80}, timeout=0.2)
    await limiter.acquire_capacity({"tokens": 40}, "m")
    with pytest.raises(TimeoutError):
        await head


async def test_concurrent_callers_never_overdraw(fleet):
    limiters = [fleet(config(tokens=100)) for _ in range(3)]
    calls = [limiters[n % 3].acquire_capacity({"tokens": 3}, "m", timeout=1) for n in range(60)]
    results = await asyncio.gather(*calls, return_exceptions=True)
    assert sum(not isinstance(result, TimeoutError) for result in results) == 33


async def test_real_model_names_never_share_a_bucket(fleet):
    limiter = fleet(config(tokens=1))
    names = [
        "ft:gpt-4o:acme::x1",
        "ft%3Agpt-4o%3Aacme%3A%3Ax1",
        "anthropic.claude-3-5-sonnet-20241022-v2:0",
        "meta-llama/Llama-3",
        "meta-llama/llama-3",
        "arn:aws:bedrock:us-east-1:123456789012:inference-profile/us.amazon.nova-pro-v1:0",
        "a}:state",
        "{a}",
        'мо "дель" *',
    ]
    for name in names:
        await limiter.acquire_capacity({"tokens": 1}, name, timeout=0)
    assert [family.model_family for family in await limiter.fleet_state()] == sorted(names)


async def test_an_unlimited_model_takes_any_usage_and_stores_nothing(fleet):
    limiter = fleet(PerModelConfig(quotas=UsageQuotas.unlimited()))
    held = await limiter.acquire_capacity({"anything": 10**12}, "m", timeout=0)
    assert held.is_unlimited
    await limiter.refund_capacity({"other": 1}, held)
    assert await limiter.fleet_state() == []


async def test_closing_fails_waiters_frees_their_place_and_still_takes_refunds(fleet):
    limiter, other = fleet(config(tokens=100)), fleet(config(tokens=100))
    held = await limiter.acquire_capacity({"tokens": 60}, "m")
    waiters = [await queue_up(limiter, {"tokens": 80}) for _ in range(3)]
    await limiter.aclose()
    for waiter in waiters:
        with pytest.raises(LimiterClosedError):
            await waiter
    await other.acquire_capacity({"tokens": 40}, "m", timeout=0)
    with pytest.raises(LimiterClosedError):
        await limiter.acquire_capacity({"tokens": 1}, "m")
    await limiter.refund_capacity({"tokens": 10}, held)
    assert await level(other) == 50
