"""Ready-made limiters for OpenAI on Redis."""

from collections.abc import Callable
from typing import Any

from tokenweir.backends.protocol import WEEK
from tokenweir.backends.redis import RedisBackendBuilder, SyncRedisBackendBuilder
from tokenweir.config import PerModelConfig
from tokenweir.limiter.async_limiter import RateLimiter
from tokenweir.limiter.sync_limiter import SyncRateLimiter
from tokenweir.providers.openai_counter import OpenAIUsageCounter, openai_model_family_getter
from tokenweir.quotas import UsageQuotas


def create_openai_redis_rate_limiter(
    redis_client: Any,
    *,
    key_prefix: str,
    rpm: float,
    tpm: float,
    bucket_ttl_seconds: int = WEEK,
    refund_dedup_ttl_seconds: object = None,
    **options: Any,
) -> RateLimiter:
    """Give each OpenAI model family `rpm` and `tpm`, counted with tiktoken. `options` go to the limiter."""
    backend = RedisBackendBuilder(redis_client, key_prefix=key_prefix, bucket_ttl_seconds=bucket_ttl_seconds)
    return RateLimiter(_config(rpm, tpm), backend, **options)


def create_openai_redis_sync_rate_limiter(
    redis_client: Any,
    *,
    key_prefix: str,
    rpm: float,
    tpm: float,
    bucket_ttl_seconds: int = WEEK,
    refund_dedup_ttl_seconds: object = None,
    **options: Any,
) -> SyncRateLimiter:
    """`create_openai_redis_rate_limiter` for a sync client."""
    backend = SyncRedisBackendBuilder(redis_client, key_prefix=key_prefix, bucket_ttl_seconds=bucket_ttl_seconds)
    return SyncRateLimiter(_config(rpm, tpm), backend, **options)


def _config(rpm: float, tpm: float) -> Callable[[str], PerModelConfig]:
    quotas, counter = UsageQuotas.of(rpm=rpm, tpm=tpm), OpenAIUsageCounter()
    return lambda model: PerModelConfig(
        quotas=quotas, usage_counter=counter, model_family=openai_model_family_getter(model)
    )
