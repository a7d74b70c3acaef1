"""Buckets in Redis or Valkey: one script call per batch, and no locks."""

import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from tokenweir import _checks, _extras
from tokenweir.backends import naming, scripts
from tokenweir.backends.protocol import BUDGET_TTL, WEEK, Batch, Reading, Reply, customer_of
from tokenweir.backends.redis_wire import BINARY, Wire, wire_for
from tokenweir.backends.state import FORMAT, FamilyState, unpack
from tokenweir.errors import FormatVersionError

_encode = msgspec.json.Encoder().encode


class _RedisBackend:
    name = "redis"
    _is_async: bool

    def __init__(
        self,
        redis_client: Any,
        *,
        key_prefix: str,
        bucket_ttl_seconds: int = WEEK,
        owns_redis_client: bool = False,
        refund_dedup_ttl_seconds: object = None,
        lock_blocking_timeout_seconds: object = None,
        lock_sleep_seconds: object = None,
        lock_blocking_thread_sleep_seconds: object = None,
        sleep_interval: object = None,
    ) -> None:
        self._no_script: type[Exception] = _extras.require("redis.exceptions", "redis").NoScriptError
        self._check_client(redis_client)
        self._client = redis_client
        self._prefix = naming.check_prefix(key_prefix)
        self._ttl = str(_checks.whole(bucket_ttl_seconds, "bucket_ttl_seconds")).encode()
        self._owns_client = owns_redis_client
        self._apply = scripts.load("apply")
        self._read = scripts.load("read")

    def _check_client(self, client: object) -> None:
        execute = getattr(client, "execute_command", None)
        kind = f"{type(client).__module__}.{type(client).__name__}"
        if execute is None or "Pipeline" in kind:
            raise TypeError(f"{type(self).__name__} needs a redis-py client, not {kind}")
        if inspect.iscoroutinefunction(execute) != self._is_async:
            advice = (
                "a redis.asyncio client, or use SyncRedisBackendBuilder with SyncRateLimiter"
                if self._is_async
                else "a sync client, or use RedisBackendBuilder with RateLimiter"
            )
            raise TypeError(f"{type(self).__name__} cannot use {kind}; pass {advice}")

    def _arguments(self, batch: Batch) -> tuple[bytes, ...]:
        family = batch.plan.family
        ttl = b"%d" % BUDGET_TTL if customer_of(family) else self._ttl
        return *naming.redis_keys(self._prefix, family), _encode(batch), ttl

    @staticmethod
    def _reply(raw: list[bytes] | int) -> Reply:
        if isinstance(raw, int):
            raise FormatVersionError.about("the limiter's state in Redis", raw, FORMAT)
        reply = unpack(raw[1], Reply)
        reply.state = unpack(raw[0], FamilyState)
        return reply

    @staticmethod
    def _readings(rows: dict[str, Any]) -> list[Reading]:
        return [
            Reading(family, int(seconds) + int(micros) / 1e6, FamilyState.decode(state), in_flight)
            for family, (seconds, micros, in_flight, state) in rows.items()
            if state  # It may have expired since the scan.
        ]


class RedisBackendBuilder(_RedisBackend):
    """Buckets shared by every worker with the same Redis and `key_prefix`.

    `redis_client` is a `redis.asyncio` client: standalone, Sentinel or Cluster. It is closed with the
    limiter only if `owns_redis_client`. An idle family's state is kept for `bucket_ttl_seconds`, and
    at least until it has refilled. The options for locks, sleeps and deduplication are ignored.

    Raises `TypeError` for the wrong kind of client and `ValueError` for a bad prefix.
    """

    _is_async = True

    async def apply(self, batch: Batch) -> Reply:
        async with self._session() as apply:
            return await apply(batch)

    def _session(self) -> "_Session":
        """An `apply` for batches that follow one another closely, which can share a connection."""
        return _Session(self, self._wire(self._client))

    async def read(self) -> list[Reading]:
        rows, wire = {}, Wire(self._client)
        async for key in self._client.scan_iter(match=naming.redis_pattern(self._prefix), count=1000):
            family = naming.family_of(key)
            rows[family] = await self._run(wire, self._read, naming.redis_keys(self._prefix, family))
        return self._readings(rows)

    async def aclose(self) -> None:
        if self._owns_client:
            await self._client.aclose()

    @functools.cached_property
    def _wire(self) -> type[Wire]:
        return wire_for(self._client)

    async def _run(self, wire: Wire, script: scripts.Script, arguments: tuple[bytes, ...]) -> Any:
        try:
            return await wire.send(b"EVALSHA", script.sha, b"2", *arguments)
        except self._no_script:
            # EVAL also caches the script, and on the one node that needs it.
            return await wire.send(b"EVAL", script.source, b"2", *arguments)


class _Session:
    def __init__(self, backend: RedisBackendBuilder, wire: Wire) -> None:
        self._backend = backend
        self._wire = wire

    async def __aenter__(self) -> Callable[[Batch], Awaitable[Reply]]:
        return self._apply

    async def __aexit__(self, kind: object, *_: object) -> None:
        if kind is not GeneratorExit:  # Then the event loop is gone, and nothing can be awaited.
            await self._wire.release()

    async def _apply(self, batch: Batch) -> Reply:
        backend = self._backend
        return backend._reply(await backend._run(self._wire, backend._apply, backend._arguments(batch)))


class SyncRedisBackendBuilder(_RedisBackend):
    """`RedisBackendBuilder` for `SyncRateLimiter` and a sync redis-py client."""

    _is_async = False

    def apply(self, batch: Batch) -> Reply:
        return self._reply(self._run(self._apply, self._arguments(batch)))

    def read(self) -> list[Reading]:
        keys = self._client.scan_iter(match=naming.redis_pattern(self._prefix), count=1000)
        return self._readings(
            {
                family: self._run(self._read, naming.redis_keys(self._prefix, family))
                for family in map(naming.family_of, keys)
            }
        )

    def close(self) -> None:
        if self._owns_client:
            self._client.close()

    def _run(self, script: scripts.Script, arguments: tuple[bytes, ...]) -> Any:
        try:
            return self._client.execute_command("EVALSHA", script.sha, 2, *arguments, **BINARY)
        except self._no_script:
            return self._client.execute_command("EVAL", script.source, 2, *arguments, **BINARY)
