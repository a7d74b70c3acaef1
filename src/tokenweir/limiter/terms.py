"""On what terms, and for whom, a request waits."""

from typing import Literal, NamedTuple

from tokenweir.providers.charges import Forecast
from tokenweir.telemetry.context import Context

Priority = int | Literal["batch", "normal", "interactive"]

_NAMED = {"batch": -1, "normal": 0, "interactive": 1}
_HIGHEST = 100


class Terms(NamedTuple):
    timeout: float | None = None
    priority: int = 0
    context: Context | None = None
    provider: str | None = None
    forecast: Forecast | None = None
    """For a wrapped call: what a budget is reserved from."""


def rank(priority: Priority) -> int:
    if type(priority) is int and abs(priority) <= _HIGHEST:
        return priority
    if isinstance(priority, str) and priority in _NAMED:
        return _NAMED[priority]
    raise ValueError(
        f"priority must be 'batch', 'normal', 'interactive' or a whole number from -{_HIGHEST} to {_HIGHEST}, "
        f"not {priority!r}"
    )
