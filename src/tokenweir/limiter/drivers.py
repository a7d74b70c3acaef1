"""The two ways of performing steps: by awaiting, and by blocking."""

import asyncio
import contextvars
import inspect
import logging
import threading
from functools import partial
from math import inf
from time import monotonic

from tokenweir.limiter.steps import Call, Compute, Steps, Wait

log = logging.getLogger("tokenweir")


async def drive_async(steps: Steps) -> None:
    try:
        for step in steps:
            if type(step) is Wait:
                loop = asyncio.get_running_loop()
                woken = loop.create_future()
                step.job.wake = partial(_wake, loop, woken)
                if not step.job.news:
                    await (woken if step.until == inf else _sleep(loop, woken, step.until))
                step.job.news = False
            elif type(step) is Call:
                await _call_async(step)
            elif type(step) is Compute:
                step.result = await asyncio.to_thread(step.function)
    finally:
        steps.close()


def drive_sync(steps: Steps) -> None:
    try:
        for step in steps:
            if type(step) is Wait:
                woken = threading.Lock()
                woken.acquire()
                step.job.wake = woken.release
                if not step.job.news:
                    # In slices, because on Windows a lock's wait does not notice Ctrl-C.
                    woken.acquire(timeout=max(min(step.until - monotonic(), 1.0), 0))
                step.job.news = False
            elif type(step) is Call:
                _call_sync(step)
            elif type(step) is Compute:
                step.result = step.function()
    finally:
        steps.close()


def _wake(loop: asyncio.AbstractEventLoop, woken: "asyncio.Future[None]") -> None:
    if woken.done() or loop.is_closed():
        return
    if asyncio._get_running_loop() is loop:
        woken.set_result(None)
    else:
        loop.call_soon_threadsafe(_wake, loop, woken)


async def _sleep(loop: asyncio.AbstractEventLoop, woken: "asyncio.Future[None]", until: float) -> None:
    alarm = loop.call_later(until - monotonic(), _wake, loop, woken)
    try:
        await woken
    finally:
        alarm.cancel()


async def _call_async(call: Call) -> None:
    limit = asyncio.timeout(call.timeout)
    try:
        async with limit:
            result = call.callback(**call.arguments)
            if inspect.isawaitable(result):
                await result
    except Exception:  # noqa: BLE001 - a callback must not fail the call that it observes
        _report(call, overran=limit.expired())


def _call_sync(call: Call) -> None:
    def run() -> None:
        try:
            call.callback(**call.arguments)
        except Exception:  # noqa: BLE001 - as above
            _report(call, overran=False)

    if call.timeout is None:
        run()
        return
    context = contextvars.copy_context()
    helper = threading.Thread(target=context.run, args=[run], name="tokenweir-callback", daemon=True)
    helper.start()
    helper.join(call.timeout)
    if helper.is_alive():
        _report(call, overran=True)


def _report(call: Call, *, overran: bool) -> None:
    if overran:
        log.warning("the %s callback ran past callback_timeout (%s s) and was skipped", call.name, call.timeout)
    else:
        log.warning("the %s callback failed", call.name, exc_info=True)
