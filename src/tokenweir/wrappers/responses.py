"""Follows an httpx or httpx2 response while its caller reads it, at the caller's own pace."""

import weakref
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing
from typing import Any

from tokenweir.limiter.drivers import drive_async, drive_sync
from tokenweir.limiter.steps import Steps
from tokenweir.providers.streams import ServerSentEvents
from tokenweir.wrappers import collected
from tokenweir.wrappers.attempt import Attempt

_LARGEST_KEPT = 64 * 2**20


def follow(attempt: Attempt, response: Any, *, is_stream: bool, hide_usage: bool = False) -> Steps | None:
    """The body of an error, and of a response that is not a stream, must have been read."""
    headers = {name.decode("latin-1").lower(): value.decode("latin-1") for name, value in response.headers.raw}
    if not is_stream or response.status_code >= 400:
        return attempt.whole(response.status_code, headers, response.content)
    _Tap(attempt, response, headers, hide_usage)
    return None


class _Tap:
    """Stands in for the four methods through which all reading and closing of one response goes.

    It works on decoded bytes, so compression is no obstacle. The response holds the tap, but not the
    other way round, so that dropping the response is noticed at once.
    """

    def __init__(self, attempt: Attempt, response: Any, headers: dict[str, str], hide_usage: bool) -> None:
        self._attempt = attempt
        self._response = weakref.ref(response)
        self._kind = type(response)
        self._status = response.status_code
        self._events = ServerSentEvents(attempt.stream_began(self._status, headers), hide_usage=hide_usage)
        self._whole: bytearray | None = None
        self._is_text = any(word in headers.get("content-type", "json") for word in ("json", "text/"))
        self._sniffed = self._pulling = False
        for name in ("iter_bytes", "aiter_bytes", "close", "aclose"):
            setattr(response, name, getattr(self, name))

    def iter_bytes(self, chunk_size: int | None = None) -> Iterator[bytes]:
        chunks = self._kind.iter_bytes(self._response(), chunk_size)
        return self._read(chunks)

    def aiter_bytes(self, chunk_size: int | None = None) -> AsyncIterator[bytes]:
        chunks = self._kind.aiter_bytes(self._response(), chunk_size)
        return self._aread(chunks)

    def close(self) -> None:
        steps = None if self._pulling else self._settle(ended=False)
        if response := self._response():
            self._kind.close(response)
        if steps:
            drive_sync(steps)

    async def aclose(self) -> None:
        steps = None if self._pulling else self._settle(ended=False)
        if response := self._response():
            await self._kind.aclose(response)
        if steps:
            await drive_async(steps)

    def _read(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        while True:
            # The response closes itself on reaching its end, before the last bytes have come through here.
            self._pulling = True
            try:
                chunk = next(chunks, None)
            except BaseException as error:
                self._settle(ended=False, error=error)
                raise
            finally:
                self._pulling = False
            if chunk is None:
                break
            if shown := self._see(chunk):
                yield shown
        rest = self._events.end()
        if steps := self._settle(ended=True):
            drive_sync(steps)
        if rest:
            yield rest

    async def _aread(self, chunks: Any) -> AsyncIterator[bytes]:
        async with aclosing(chunks):
            while True:
                self._pulling = True
                try:
                    chunk = await anext(chunks, None)
                except BaseException as error:
                    self._settle(ended=False, error=error)
                    raise
                finally:
                    self._pulling = False
                if chunk is None:
                    break
                if shown := self._see(chunk):
                    yield shown
        rest = self._events.end()
        if steps := self._settle(ended=True):
            await drive_async(steps)
        if rest:
            yield rest

    def _see(self, chunk: bytes) -> bytes:
        if not self._sniffed and chunk.strip():
            self._sniffed = True
            if not self._is_text or chunk.lstrip().startswith((b"{", b"[")):
                self._whole = bytearray()
        if self._whole is None:
            return self._events.feed(chunk)
        if self._is_text and len(self._whole) < _LARGEST_KEPT:
            self._whole += chunk
        return chunk

    def _settle(self, *, ended: bool, error: BaseException | None = None) -> Steps | None:
        if collected.is_collecting():
            collected.run(lambda: self._settle(ended=ended, error=error))
            return None
        if self._whole is not None and ended:
            return self._attempt.whole(self._status, {}, bytes(self._whole))
        return self._attempt.streamed(ended=ended, error=error)
