"""Tells a real rate limit from the other answers that share its status code."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from tokenweir._waits import retry_after, seconds_in

_DEFAULT_PAUSE = 1.0
_SPENT_DAY_PAUSE = 300.0
"""Long enough to stop a flood, and short enough to notice a raised limit."""
_LONGEST_PAUSE = 3_600.0

_SIGNS = (
    (
        "out_of_money",
        r"insufficient_quota|credit_balance|spend_limit|usage_limit_exceeded|billing_hard_limit|credit balance is",
    ),
    ("too_large", r"Request too large|limit: 0\b|weight_exceeds_budget"),
    ("daily_quota", r'"quotaId":\s*"[^"]*(PerDay|Daily)|tokens per day, please|free-models-per-day'),
    (
        "overloaded",
        r"overloaded|ModelNotReady|[Rr]esource[ _][Uu]navailable|error-code-429|rate-limited upstream|high demand"
        r"|NoCapacity|temporarily unable to process|schema_compilation",
    ),
)
_BY_STATUS = {402: "out_of_money", 413: "too_large", 429: "rate_limited", 503: "overloaded", 529: "overloaded"}


class Failure(NamedTuple):
    kind: str
    """One of a few fixed words. Nothing of the provider's text is kept."""
    pause: float = 0
    """How long the whole fleet should hold back."""


def classify(status: int, headers: Mapping[str, str], body: str) -> Failure:
    if status == 402 and "in_flight_budget" in body:
        return Failure("overloaded")
    if status != 429:
        return Failure(_BY_STATUS.get(status, "http_error"))
    text = f"{headers.get('x-amzn-errortype', '')} {body[:20_000]}"
    kind = next((kind for kind, signs in _SIGNS if re.search(signs, text)), "rate_limited")
    if kind == "daily_quota":  # Its stated delay is that of the minute's quota.
        return Failure(kind, _SPENT_DAY_PAUSE)
    if kind != "rate_limited":
        return Failure(kind)
    hint = re.search(r'"retryDelay":\s*"([\d.]+s)"|[Tt]ry again in ([\d.]+m?s|[\d.hms]+s)', text)
    asked = retry_after(headers) or seconds_in(headers.get("retry-after")) or (hint and seconds_in(hint[1] or hint[2]))
    return Failure(kind, min(asked or _DEFAULT_PAUSE, _LONGEST_PAUSE))


def classify_in_stream(body: str) -> Failure:
    """For an error that follows a 200. The response's own `retry-after` is not about it."""
    if re.search(r"rate_limit_(error|exceeded)|[Tt]hrottlingException", body):
        return classify(429, {}, body)
    return Failure("overloaded" if "overloaded" in body else "stream_error")
