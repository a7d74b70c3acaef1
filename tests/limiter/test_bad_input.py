from decimal import Decimal
from fractions import Fraction

import pytest
import redis
import redis.asyncio

import tokenweir
from tests.support.fleet import SLOW, config, level
from tokenweir import PerModelConfig, Quota, RateLimiter, SyncRateLimiter, UsageQuotas

BAD_NUMBERS = [float("nan"), float("inf"), -1, True, "5", None, 10**400, Decimal("NaN")]
BAD_USAGE = [{"tokens": number} for number in BAD_NUMBERS]
BAD_USAGE += [{"token": 1}, {}, {"tokens": 1, "extra": 1}, {"input_tokens": 1}, {1: 1}, [("tokens", 1)], None]


async def test_bad_usage_is_refused_and_changes_nothing(fleet):
    limiter = fleet(config(tokens=100))
    held = await limiter.acquire_capacity({"tokens": 60}, "m")
    for usage in BAD_USAGE:
        for call in (limiter.acquire_capacity, limiter.record_usage):
            with pytest.raises(ValueError, match="usage"):
                await call(usage, "m")
        with pytest.raises(ValueError, match="actual_usage"):
            await limiter.refund_capacity(usage, held)
    assert await level(limiter) == 40
    await limiter.refund_capacity({"tokens": Decimal(5)}, held)
    await limiter.acquire_capacity({"tokens": Fraction(10, 2)}, "m")
    assert await level(limiter) == 90


async def test_bad_arguments_are_refused_and_change_nothing(local):
    limiter = local(config(tokens=100))
    for model in ("", " ", None, ["m"], "a\nb", "\ud800"):
        with pytest.raises(ValueError, match="model"):
            await limiter.acquire_capacity({"tokens": 1}, model)
    for timeout in (-1, float("nan"), True, "1"):
        with pytest.raises(ValueError, match="timeout"):
            await limiter.acquire_capacity({"tokens": 1}, "m", timeout=timeout)
    for value in (*BAD_NUMBERS, 0):
        with pytest.raises(ValueError, match="value"):
            await limiter.set_max_capacity("m", "tokens", SLOW, value)
    with pytest.raises(ValueError, match="has no quota on 'tokens' per 60 s"):
        await limiter.set_max_capacity("m", "tokens", 60, 5)
    with pytest.raises(ValueError, match="usage_on_error"):
        await limiter.reserve({"tokens": 1}, "m", usage_on_error={"wrong": 1}).__aenter__()
    assert await limiter.fleet_state() == []


@pytest.mark.parametrize(
    "fields",
    [{"limit": number} for number in (*BAD_NUMBERS, 0)]
    + [{"per_seconds": window} for window in (0, 1.5, True, 10**12)]
    + [{"metric": metric} for metric in ("", None, "a\0")],
)
def test_a_bad_quota_is_refused(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        Quota(**{"metric": "tokens", "limit": 1, **fields})


def test_quotas_must_be_distinct_and_present():
    with pytest.raises(ValueError, match="two quotas"):
        UsageQuotas([Quota(metric="t", limit=1), Quota(metric="t", limit=2)])
    with pytest.raises(ValueError, match="unlimited"):
        UsageQuotas.of()
    with pytest.raises(ValueError, match="UsageQuotas"):
        PerModelConfig(quotas=[Quota(metric="t", limit=1)])


def test_the_short_form_of_quotas():
    quotas = UsageQuotas.of(rpm=1, tpm=2, itpm=3, otpm=4, rpd=5, tpd=6)
    assert {(quota.metric, quota.per_seconds): quota.limit for quota in quotas} == {
        ("requests", 60): 1,
        ("tokens", 60): 2,
        ("input_tokens", 60): 3,
        ("output_tokens", 60): 4,
        ("requests", 86400): 5,
        ("tokens", 86400): 6,
    }


@pytest.mark.parametrize(
    "options",
    [{"on_outage": "ignore"}, {"on_outage": "local"}, {"local_share": 2, "on_outage": "local"}, {"max_aliases": 0}],
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RateLimiter(config(tokens=1), **options)


def test_async_and_sync_parts_cannot_be_mixed(redis_server):
    plain, awaited = redis.from_url(redis_server.url), redis.asyncio.from_url(redis_server.url)
    with pytest.raises(TypeError, match="SyncRedisBackendBuilder"):
        tokenweir.RedisBackendBuilder(plain, key_prefix="p")
    with pytest.raises(TypeError, match="RedisBackendBuilder with RateLimiter"):
        tokenweir.SyncRedisBackendBuilder(awaited, key_prefix="p")
    with pytest.raises(TypeError, match="would block"):
        RateLimiter(config(tokens=1), tokenweir.SyncRedisBackendBuilder(plain, key_prefix="p"))
    with pytest.raises(TypeError, match="is async"):
        SyncRateLimiter(config(tokens=1), tokenweir.RedisBackendBuilder(awaited, key_prefix="p"))
    with pytest.raises(TypeError, match="backend must be an object"):
        RateLimiter(config(tokens=1), tokenweir.MemoryBackendBuilder)


@pytest.mark.parametrize("key_prefix", ["", "a:b", "{a}", "a b", None, "x" * 129])
def test_a_bad_key_prefix_is_refused(redis_server, key_prefix):
    with pytest.raises(ValueError, match="key_prefix"):
        tokenweir.SyncRedisBackendBuilder(redis_server.client(), key_prefix=key_prefix)
