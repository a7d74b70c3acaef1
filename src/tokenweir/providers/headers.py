"""Reads what rate-limit headers say about the provider's buckets."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from tokenweir._waits import seconds_in

_USUAL_WINDOWS = (60, 3_600, 86_400)
_SHORTEST_USEFUL_RESET = 0.05
"""Resets are rounded to the millisecond, so a shorter one says little about the window."""
_ANTHROPIC_ROUNDING = 500


class Allowance(NamedTuple):
    metric: str
    limit: float | None
    remaining: float | None
    window: float | None
    """Known only if the headers state it or it follows from them."""


def read_allowances(headers: Mapping[str, str]) -> list[Allowance]:
    """`headers` has lower-case names."""
    found: list[Allowance] = []
    names = " ".join(headers)
    if "ratelimit" not in names:
        return found
    if "anthropic-ratelimit-" in names:
        is_split = "anthropic-ratelimit-input-tokens-limit" in headers  # Plain `tokens` then repeats those.
        for name in ("requests", *(("input-tokens", "output-tokens") if is_split else ("tokens",))):
            limit, left = (_number(headers, f"anthropic-ratelimit-{name}-{fact}") for fact in ("limit", "remaining"))
            if left is not None and name != "requests":
                left += _ANTHROPIC_ROUNDING
            found.append(Allowance(name.replace("-", "_"), limit or None, left, None))
    for metric in ("requests", "tokens"):
        for name in (metric, f"project-{metric}"):
            limit, left = (_number(headers, f"x-ratelimit-{fact}-{name}") for fact in ("limit", "remaining"))
            if limit or left is not None:
                window = _number(headers, f"x-ratelimit-renewalperiod-{name}") or _infer(
                    limit, left, headers.get(f"x-ratelimit-reset-{name}", "")
                )
                found.append(Allowance(metric, limit or None, left, window))
    return [allowance for allowance in found if allowance.limit or allowance.remaining is not None]


def is_near(window: float, other: float) -> bool:
    return abs(math.log(window / other)) < math.log(2.5)


def _infer(limit: float | None, remaining: float | None, reset: str) -> float | None:
    """A bucket that refills evenly gives away its window. A bare number is Azure's, and means something else."""
    seconds = seconds_in(reset) if reset[-1:] in ("s", "m", "h") else None
    if not limit or remaining is None or remaining >= limit or not seconds or seconds < _SHORTEST_USEFUL_RESET:
        return None
    window = seconds * limit / (limit - remaining)
    return next((usual for usual in _USUAL_WINDOWS if is_near(window, usual)), window if window < 86_400 else None)


def _number(headers: Mapping[str, str], name: str) -> float | None:
    """Azure sends -1 for what it does not know."""
    text = headers.get(name, "")
    return float(text) if text.isascii() and text.isdigit() and len(text) < 16 else None
