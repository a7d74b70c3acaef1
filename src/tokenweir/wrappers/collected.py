"""Settles calls that were abandoned, which only the garbage collector finds out.

A collection can begin anywhere, even while this thread holds one of the limiter's locks. So the work is
done in another thread. The collector waits a moment for it, which is enough unless that lock is held.
"""

import _thread
import gc
import sys
from collections.abc import Callable
from contextlib import suppress

from tokenweir.limiter.steps import Steps

_PATIENCE = 0.1
_collecting_thread: int | None = None


def watch() -> None:
    if _note not in gc.callbacks:
        gc.callbacks.append(_note)


def is_collecting() -> bool:
    return _collecting_thread == _thread.get_ident()


def run(settle: Callable[[], Steps | None]) -> None:
    """Settling is done before its first step, so the steps, which only wait, can be dropped."""
    if sys.is_finalizing():
        return
    done = _thread.allocate_lock()
    done.acquire()

    def work() -> None:
        try:
            settle()
        finally:
            done.release()

    with suppress(RuntimeError):
        _thread.start_new_thread(work, ())  # `threading` takes locks of its own.
        done.acquire(timeout=_PATIENCE)


def _note(phase: str, _: object) -> None:
    global _collecting_thread
    _collecting_thread = _thread.get_ident() if phase == "start" else None
