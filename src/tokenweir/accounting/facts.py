"""Turns an event into the row that reports add up."""

import hashlib
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal
from typing import Any

import msgspec

from tokenweir.accounting.schema import HIDDEN_TAGS
from tokenweir.pricing import Cost, picos
from tokenweir.telemetry.context import Tag, tidy_tags
from tokenweir.telemetry.event import UsageEvent

MILLION = 10**6

Fact = tuple[Any, ...]
"""Values in the order of `schema.FACTS`."""

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_MOST_RESERVED = 10**12
_LONGEST_NAME = 1_300
"""In bytes. Two must fit an entry of a PostgreSQL index, which has 2,704."""
_NO_DOLLARS = Decimal("0.00")
_PICOS_A_DOLLAR = Decimal("10000000000E2")
"""An exact quotient by this keeps two decimal places, and more only where it needs them."""
_divide = Context(prec=50).divide


def micros(when: datetime) -> int:
    return (when - _EPOCH) // _MICROSECOND


def moment(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def dollars(picodollars: int) -> Decimal:
    """With at least whole cents, and no other trailing zeros."""
    return _divide(picodollars, _PICOS_A_DOLLAR) if picodollars else _NO_DOLLARS


def as_key(name: str | None) -> str:
    """A name as reports have it. One that no index could hold is cut, and ends with a digest of the whole."""
    if not name:
        return ""
    if "\0" not in name and (len(name) * 4 <= _LONGEST_NAME or len(name.encode()) <= _LONGEST_NAME):
        return name
    return f"{name[:256].replace(chr(0), '?')}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def fact(seq: int, event: UsageEvent, cost: Cost, revenue: int) -> Fact:
    is_call = int(event.event_type == "request")
    tokens_in, tokens_out = event.input_tokens or 0, event.output_tokens or 0
    total = event.total_tokens or tokens_in + tokens_out
    reserved = used = 0
    if (held := event.reserved) and total:
        if "tokens" in held:
            reserved, used = held["tokens"], total  # type: ignore[assignment]
        else:
            reserved = held.get("input_tokens", 0) + held.get("output_tokens", 0)  # type: ignore[assignment]
            used = tokens_in * ("input_tokens" in held) + tokens_out * ("output_tokens" in held)
    tags = event.tags
    if event.account is not None:
        tags = {**(tags or {}), HIDDEN_TAGS["account"]: event.account}
        if event.account_health is not None:
            tags[HIDDEN_TAGS["health"]] = event.account_health
    cache_saved = event.savings_cache_tokens
    external = event.external_cost_cents
    spent = cost.picos + picos(external) if external else cost.picos
    names: tuple[str, ...] = (
        event.provider or "", event.model or "", event.customer_id or "", event.agent_id or "",
        event.run_id or "", event.feature or "", event.route or "",
    )  # fmt: skip
    if len(together := "".join(names)) * 4 > _LONGEST_NAME or "\0" in together:
        names = tuple(map(as_key, names))
    return (
        seq, event.event_type, micros(event.request_started_at),
        *names, _as_json(tags) if tags else "{}",
        1, is_call, 0 if event.status == "success" else 1, 1 if event.http_status == 429 else 0,
        0 if cost.is_whole else 1, 1 if event.usage_source == "estimated" else 0, 0,
        tokens_in, tokens_out, total,
        event.cached_input_tokens or 0, event.cache_write_tokens or 0, event.reasoning_tokens or 0,
        round(event.wait_ms * 1000) if event.wait_ms else 0, round(min(max(reserved, 0), _MOST_RESERVED)), used,
        event.cached_input_tokens or 0 if cache_saved is None else cache_saved, event.savings_tokens or 0,
        picos(event.savings_cache_cost_cents) // MILLION, picos(event.savings_cost_cents) // MILLION,
        spent // MILLION, spent % MILLION, revenue // MILLION, revenue % MILLION,
    )  # fmt: skip


def _as_json(tags: dict[str, Tag]) -> str:
    """All as text, so that both databases group and compare them alike."""
    for value in tags.values():
        if type(value) is not str:
            tags = {name: value if type(value) is str else str(value).lower() for name, value in tags.items()}
            break
    text = msgspec.json.encode(tags).decode()
    return (
        _as_json(tidy_tags(tags)) if "\\u0000" in text and "\0" in "".join(map(str, (*tags, *tags.values()))) else text
    )
