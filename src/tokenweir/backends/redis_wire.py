"""Sends a run of commands through an async redis-py client, and returns the replies undecoded."""

import functools
from typing import Any

from tokenweir import _extras

BINARY = {"NEVER_DECODE": True}
"""Makes `execute_command` ignore the client's `decode_responses`."""

_LONGEST_RUN = 32


class Wire:
    """Through the client's own `execute_command`, which finds the node on a cluster."""

    def __init__(self, client: Any) -> None:
        self._client = client

    async def send(self, *parts: bytes) -> Any:
        return await self._client.execute_command(parts[0].decode(), *parts[1:], **BINARY)

    async def release(self) -> None:
        """End the run."""


class DirectWire(Wire):
    """On one connection from the client's pool, given back after a short run or any error.

    The limiter already times and retries each call. The client's timers, retries and trips to the pool
    would repeat that, at about a quarter of a call's cost.
    """

    _connection: Any = None

    async def send(self, *parts: bytes) -> Any:
        if self._connection is None:
            self._connection = await self._client.connection_pool.get_connection(*_pool_arguments())
            self._timeout, self._connection.socket_timeout = self._connection.socket_timeout, None
            self._left = _LONGEST_RUN
        packed = b"*%d\r\n" % len(parts) + b"".join([b"$%d\r\n%b\r\n" % (len(part), part) for part in parts])
        try:
            await self._connection.send_packed_command(packed)
            reply = await self._connection.read_response(disable_decoding=True)
        except Exception:
            await self.release()
            raise
        self._left -= 1
        if not self._left:
            await self.release()
        return reply

    async def release(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.socket_timeout = self._timeout
            await self._client.connection_pool.release(connection)


def wire_for(client: Any) -> type[Wire]:
    plain = type(client) is _extras.require("redis.asyncio", "redis").Redis and "execute_command" not in vars(client)
    return DirectWire if plain and not client.single_connection_client else Wire


@functools.cache
def _pool_arguments() -> tuple[str, ...]:
    return ("EVALSHA",) if _extras.require("redis", "redis").VERSION[:2] < (5, 3) else ()
