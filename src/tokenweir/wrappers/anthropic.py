"""anthropic, also on Bedrock and Vertex: hooked through its middleware."""

import inspect
from typing import Any

import msgspec

from tokenweir.limiter.drivers import drive_async, drive_sync
from tokenweir.limiter.steps import Steps
from tokenweir.wrappers.attempt import Attempt
from tokenweir.wrappers.meter import Meter
from tokenweir.wrappers.responses import follow

SDK = "anthropic-python"

_CLOUDS = {"Bedrock": "bedrock", "Vertex": "vertex"}


def meter_of(client: Any) -> Meter | None:
    return next((entry.meter for entry in client._middleware if isinstance(entry, _Middleware)), None)


def hook(client: Any, meter: Meter) -> Any:
    names = " ".join(kind.__name__ for kind in type(client).__mro__)
    provider = next((name for word, name in _CLOUDS.items() if word in names), "anthropic")
    kind = _AsyncMiddleware if inspect.iscoroutinefunction(client._client.send) else _SyncMiddleware
    if kind is _SyncMiddleware:
        meter.require_blocking()
    # Last, and so innermost: it sees each request that other middleware really sends.
    theirs = [entry for entry in client._middleware if not isinstance(entry, _Middleware)]
    return client.copy(middleware=[*theirs, kind(meter, provider)])


class _Middleware:
    def __init__(self, meter: Meter, provider: str) -> None:
        self.meter = meter
        self._provider = provider

    def _begin(self, request: Any) -> tuple[Attempt, Steps]:
        attempt = Attempt(self.meter, self._provider, request.method.upper(), request.url.partition("?")[0])
        try:
            body = msgspec.json.encode(request.json, enc_hook=lambda _: None)
        except (ValueError, RecursionError):  # The SDK will have its own say about such a body.
            body = msgspec.json.encode({"model": request.json.get("model")})
        return attempt, attempt.begin(body)

    @staticmethod
    def _follow(attempt: Attempt, request: Any, raw: Any) -> Steps | None:
        return follow(attempt, raw, is_stream=request.stream or not hasattr(raw, "_content"))


class _SyncMiddleware(_Middleware):
    def __call__(self, request: Any, call_next: Any) -> Any:
        attempt, steps = self._begin(request)
        drive_sync(steps)
        try:
            response = call_next(request)
            if response.http_response.status_code >= 400:
                response.http_response.read()
        except BaseException as error:
            attempt.broke(error)
            raise
        if settling := self._follow(attempt, request, response.http_response):
            drive_sync(settling)
        return response


class _AsyncMiddleware(_Middleware):
    async def __call__(self, request: Any, call_next: Any) -> Any:
        attempt, steps = self._begin(request)
        await drive_async(steps)
        try:
            response = await call_next(request)
            if response.http_response.status_code >= 400:
                await response.http_response.aread()
        except BaseException as error:
            attempt.broke(error)
            raise
        if settling := self._follow(attempt, request, response.http_response):
            await drive_async(settling)
        return response
