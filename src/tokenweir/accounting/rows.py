"""A report's row, from the sums of its measures."""

from collections.abc import Sequence
from decimal import Decimal
from math import ceil
from typing import Any

import msgspec
from msgspec.structs import asdict

from tokenweir.accounting.facts import MILLION, dollars
from tokenweir.accounting.schema import MEASURES

Row = dict[str, Any]

TIMED = ("latency_ms", "wait_ms")
_TOKENS, _COST = MEASURES.index("total_tokens"), MEASURES.index("cost_micros")


class Figures(msgspec.Struct, array_like=True, gc=False):
    """docs/reports.md describes each."""

    calls: int
    errors: int
    rate_limited: int
    input_tokens: int
    output_tokens: int
    total_tokens: int
    cached_input_tokens: int
    cache_write_tokens: int
    reasoning_tokens: int
    cost_usd: Decimal | None
    revenue_usd: Decimal
    margin_usd: Decimal | None
    margin_percent: float | None
    unpriced_calls: int
    estimated_calls: int
    resolved_runs: int
    wait_seconds: float
    reserved_tokens: int
    reserved_tokens_used: int
    cache_savings_tokens: int
    compression_savings_tokens: int
    cache_savings_usd: Decimal
    compression_savings_usd: Decimal


class Line(msgspec.Struct, gc=False):
    """A row before it is a dict, which a long CSV is quicker without."""

    labels: tuple[str, ...]
    """Its bucket, if any, and its groups. An empty one stands for none."""
    figures: Figures
    times: Row | None

    def row(self, keys: Sequence[str]) -> Row:
        labels = {name: value or None for name, value in zip(keys, self.labels, strict=True)}
        return labels | asdict(self.figures) | (self.times or {})


def columns(*, timing: bool = False) -> list[str]:
    """Those that every row has."""
    return [*Figures.__struct_fields__, *(percentiles([], []) if timing else ())]


def rank(sums: Sequence[int]) -> int:
    """The costliest come first, and then those with the most tokens. One number sorts quicker than two."""
    return -((sums[_COST] * MILLION + sums[_COST + 1] << 128) + sums[_TOKENS])


def figures(sums: Sequence[int]) -> Figures:
    (
        _, calls, errors, rate_limited, unpriced, estimated, resolved,
        tokens_in, tokens_out, tokens, cached, written, reasoning,
        waited, reserved, reserved_used,
        cache_saved, compression_saved, cache_saved_micros, compression_saved_micros,
        cost_micros, cost_picos, revenue_micros, revenue_picos,
    ) = sums  # fmt: skip
    cost, revenue = cost_micros * MILLION + cost_picos, revenue_micros * MILLION + revenue_picos
    is_unknown = unpriced and not cost
    spent, margin = (None, None) if is_unknown else (dollars(cost), dollars(revenue - cost))
    percent = None if is_unknown or not revenue else round((revenue - cost) * 100 / revenue, 2)
    return Figures(
        calls, errors, rate_limited, tokens_in, tokens_out, tokens, cached, written, reasoning,
        spent, dollars(revenue), margin, percent,
        unpriced, estimated, resolved, waited / MILLION, reserved, reserved_used, cache_saved, compression_saved,
        dollars(cache_saved_micros * MILLION), dollars(compression_saved_micros * MILLION),
    )  # fmt: skip


def percentiles(latencies: list[float], waits: list[float]) -> Row:
    """Each is the least value that has that share of the calls at or below it."""
    return {
        f"{name}_p{share}_ms": values[ceil(len(values) * share / 100) - 1] if values else None
        for name, values in (("latency", sorted(latencies)), ("wait", sorted(waits)))
        for share in (50, 95)
    }
