"""Events from outside, checked one by one, so that a bad one does not sink the rest."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from tokenweir.accounting import outside_json, prunings
from tokenweir.accounting.entries import COLUMNS, Entry, storable
from tokenweir.accounting.ledger import Ledger
from tokenweir.providers.dialects import read_usage
from tokenweir.providers.fields import label
from tokenweir.telemetry.context import tidy_tags
from tokenweir.telemetry.event import UsageEvent
from tokenweir.telemetry.manual import id_for

LONGEST_TEXT = 1_024

_T = TypeVar("_T")
_KINDS = ("request", "tool", "outcome", "customer")
_OURS = frozenset({*UsageEvent.__struct_fields__, *COLUMNS, prunings.FIELD})
_TOKENOME_S = _OURS | {
    *("error_code", "error_message", "system_fingerprint", "raw_usage_json", "extra"),
    *(
        "provider_request_id",
        "provider_response_id",
        "provider_batch_id",
        "safe_request_metadata",
        "safe_response_metadata",
    ),
}


class Rejection(msgspec.Struct):
    index: int
    event_id: str | None
    error: str


class Receipt(msgspec.Struct):
    accepted: int = 0
    duplicates: int = 0
    rejected: list[Rejection] = []


class _Sent(UsageEvent, kw_only=True):
    """As our own sender writes it."""

    schema_version: int
    event_id: str


_decode_sent = msgspec.json.Decoder(_Sent).decode


def take(ledger: Ledger, items: Iterable[_T], read: Callable[[_T], UsageEvent | Entry]) -> Receipt:
    """Store each item that `read` makes a storable event of. It returns only once they are stored."""
    rejected = []
    good: dict[int, UsageEvent | Entry] = {}
    for index, item in enumerate(items):
        try:
            good[index] = read(item)
        except (ValueError, ArithmeticError) as error:
            rejected.append(Rejection(index, _id_in(item), str(error)[:200]))
    added, indexes = ledger._add(good.values(), are_storable=True), list(good)
    for position, reason in added.refused.items():
        one = good[index := indexes[position]]
        rejected.append(Rejection(index, (one.event if isinstance(one, Entry) else one).event_id, reason[:200]))
    rejected.sort(key=lambda rejection: rejection.index)
    return Receipt(len(added.ids), len(good) - len(added.ids) - len(added.refused), rejected)


def read_json(text: bytes) -> UsageEvent:
    """As `read_event` does. Most events are short and well formed, and are read in one pass."""
    if (
        len(text) <= LONGEST_TEXT
        and b"\\u0000" not in text
        and text.count(b"{") + text.count(b"[") <= outside_json.DEEPEST
    ):
        try:
            event = _decode_sent(text)
        except ValueError:
            pass
        else:
            event.tags = event.tags and tidy_tags(event.tags)
            event.error_type = event.error_type and label(event, "error_type")
            return _completed(event)
    return read_event(outside_json.parse_object(text))


def unknown_names(fields: dict[str, Any]) -> list[str]:
    """Those that `read_event` would drop, and that Tokenome does not send."""
    return sorted(fields.keys() - (_OURS if "schema_version" in fields else _TOKENOME_S))


def read_event(fields: dict[str, Any]) -> UsageEvent:
    """Ours or Tokenome's. Only `UsageEvent`'s fields are kept. Raises `ValueError`."""
    if "schema_version" not in fields:
        fields = _from_tokenome(fields)
    if not fields.get("event_id"):
        raise ValueError("event_id is required")
    if tags := fields.get("tags"):
        fields["tags"] = tidy_tags(tags) if isinstance(tags, dict) else None
    if "error_type" in fields:  # An identifier, never a message.
        fields["error_type"] = label(fields, "error_type")
    event = msgspec.convert(fields, UsageEvent)
    texts = [(name, value) for name, value in fields.items() if type(value) is str and hasattr(event, name)]
    for name in ("reserved", "charged", "limits", "limits_left"):
        texts += [(name, metric) for metric in getattr(event, name) or ()]
    for name, text in texts:
        if len(text) > LONGEST_TEXT or "\0" in text:
            raise ValueError(f"{name} must be at most {LONGEST_TEXT:,} characters, with no NUL")
    return storable(_completed(event))


def _completed(event: UsageEvent) -> UsageEvent:
    event._check()
    if event.event_type not in _KINDS or not (event.status == "success" or label(event, "status")):
        raise ValueError(f"event_type must be one of {', '.join(_KINDS)}, and status a single word")
    if not 0 < len(event.event_id) <= 256:
        raise ValueError("event_id is required, and must be at most 256 characters")
    if event.total_tokens is None and event.input_tokens is not None:
        event.total_tokens = event.input_tokens + (event.output_tokens or 0)
        return storable(event)
    return event


def _id_in(item: object) -> str | None:
    with suppress(ValueError):
        return label(outside_json.parse_object(item), "event_id", "request_id") if isinstance(item, bytes) else None
    return None


def _from_tokenome(fields: dict[str, Any]) -> dict[str, Any]:
    """It leaves the details in a raw usage object, writes 0 for unknown, and counts a batch's requests as tokens."""
    counts = ("input_tokens", "output_tokens", "total_tokens")
    operation = str(fields.get("operation"))
    fields = {"error_type": fields.get("error_code")} | fields
    if str(fields.get("event_type")).startswith("provider_batch."):
        fields["event_type"] = "request"
    if operation.startswith("batches.") or not any(fields.get(name) for name in counts):
        return fields | dict.fromkeys(counts)
    if operation.startswith(("threads.runs.", "fine_tuning.")) and (job := label(fields, "provider_response_id")):
        fields["event_id"] = id_for(f"{fields.get('provider')} job {job}")  # Each poll repeats the job's usage.
    if used := read_usage(fields.get("raw_usage_json")):
        fields |= msgspec.to_builtins(used)
    return fields
