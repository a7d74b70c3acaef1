"""Reads how long a server asks its clients to wait."""

import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3_600, "d": 86_400}
_PART = r"(\d+(?:\.\d+)?)(ms|s|m|h|d)"


def retry_after(headers: Mapping[str, str]) -> float | None:
    for name in ("retry-after-ms", "x-amz-retry-after"):
        if (milliseconds := seconds_in(headers.get(name))) is not None:
            return milliseconds / 1000
    return seconds_in(headers.get("retry-after"))


def seconds_in(text: object) -> float | None:
    """Seconds from now, written as a number, a duration such as `6m0s`, or an HTTP or RFC 3339 date."""
    if not isinstance(text, str) or len(text) > 64:
        return None
    with suppress(ValueError):
        number = float(text)
        return number if 0 <= number < math.inf else None
    if re.fullmatch(f"({_PART})+", text):
        return sum(float(amount) * _UNITS[unit] for amount, unit in re.findall(_PART, text))
    from email.utils import parsedate_to_datetime

    for parse in (datetime.fromisoformat, parsedate_to_datetime):
        with suppress(ValueError, OverflowError):
            when = parse(text)
            return max(when.replace(tzinfo=when.tzinfo or UTC).timestamp() - time.time(), 0.0)
    return None
