"""Events as rows of TokenPak's TIP 1.0 telemetry schema."""

from typing import Any

import msgspec

from tokenweir.telemetry.event import UsageEvent

_CORE = {
    "event_id": "request_id",
    "request_started_at": "timestamp",
    "provider": "provider",
    "model": "model",
    "provider_sdk": "client",
    "input_tokens": "tokens_in",
    "output_tokens": "tokens_out",
    "reasoning_tokens": "reasoning_tokens",
}
_RENAMED = {"request_id": "caller_request_id", "status": "call_status"}
"""An extension may not reuse a core field's name."""


def to_row(event: UsageEvent) -> dict[str, Any]:
    ours = msgspec.to_builtins(event)
    row = {theirs: ours.pop(name) for name, theirs in _CORE.items() if name in ours}
    reported, succeeded = event.usage_source == "reported", event.status == "success"
    row |= {
        "tip_version": "TIP-1.0",
        "status": event.http_status or (200 if succeeded else 0),
        "error_code": None if succeeded else event.error_type or event.status,
        "total_billable_tokens": event.total_tokens if reported else None,
        "cache_origin": "unknown",
    }
    if event.total_tokens is None:
        row["reasoning_usage_source"] = "unavailable"
    elif not reported or event.reasoning_tokens is not None:
        row["reasoning_usage_source"] = "provider_usage_object" if reported else "estimated"
    if event.output_tokens is not None and event.reasoning_tokens is not None:
        row["visible_output_tokens"] = max(event.output_tokens - event.reasoning_tokens, 0)
    if reported and event.cached_input_tokens:
        # "client" is TIP's word for the provider's cache. tokenweir caches and compresses nothing itself.
        row |= {"cache_origin": "client", "savings_cache_tokens": event.cached_input_tokens}
    return row | {"ext": {"tokenweir": {_RENAMED.get(name, name): value for name, value in ours.items()}}}
