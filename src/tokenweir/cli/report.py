"""`tokenweir report`"""

import gc
import sys
import time
from collections.abc import Iterator
from typing import Annotated

import typer

from tokenweir.accounting import display
from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.periods import Buckets, Range
from tokenweir.accounting.report import Query
from tokenweir.accounting.rows import columns
from tokenweir.accounting.schema import GROUPS
from tokenweir.accounting.selection import Selection
from tokenweir.accounting.spreadsheet import report_lines
from tokenweir.cli import defaults, output
from tokenweir.cli.output import Column, Format, Row

_PERIODS = ("hour", "day", "week", "month")
_TIMES = {"latency": "latency_p50_ms", "p95": "latency_p95_ms", "wait": "wait_p50_ms", "wait p95": "wait_p95_ms"}
_WASTEFUL = 0.5
_SLOW_SECONDS, _SLOW_EVENTS = 1, 200_000


def report(
    words: output.RangeWords = None,
    ledger: output.LedgerOption = None,
    group_by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help=f"{', '.join(GROUPS)}, tag:NAME, day or none. The default is model.",
        ),
    ] = None,
    sum_by: Annotated[str | None, typer.Option(metavar="PERIOD", help="hour, day, week, month, or minutes.")] = None,
    where: output.WhereOption = None,
    top: Annotated[int | None, typer.Option(metavar="N", help="Only the costliest groups.")] = None,
    timing: Annotated[bool, typer.Option("--timing", help="Add latency and wait, at the median and p95.")] = False,
    format: output.FormatOption = None,
) -> None:
    """Calls, tokens, cost, revenue, margin and waits from a ledger. The default range is all."""
    span = Range.parse(words or ["all"])
    names = [name.strip() for given in group_by or ["model"] for name in given.split(",")]
    names = [name if name.startswith("tag:") else name.lower() for name in names]
    periods = [*filter(None, [sum_by]), *(name for name in names if name in _PERIODS)]
    if len({Buckets.parse(period).minutes for period in periods}) > 1:
        raise ValueError(f"a report sums by one period, not by {' and '.join(periods)}")
    sum_by = next(iter(periods), None)
    names = list(dict.fromkeys(name for name in names if name not in (*_PERIODS, "none")))
    filters = output.filters(where)
    query = Query.of(Selection.of(span.start, span.end, filters), names, sum_by, top, timing)
    format, keys = output.choose(format), query.keys
    gc.disable()  # Rows hold no cycles, and looking for some takes a fifth of a long report's time.
    defaults.warn_of_waiting(defaults.ledger(ledger))
    with Ledger(defaults.ledger(ledger)) as opened:
        started, lines = time.monotonic(), opened._lines(query)
        is_slow = time.monotonic() - started > _SLOW_SECONDS
        if is_slow and {*names, *filters} == {"customer", "model"} and opened._unsummed() > _SLOW_EVENTS:
            print("tokenweir: run `tokenweir optimize` once, and this report will be quicker", file=sys.stderr)
        if format is Format.csv:
            output.write_lines(report_lines([*keys, *columns(timing=timing)], lines))
            return
        (total,) = opened.report(span.start, span.end, where=filters, timing=timing)

    rows = [line.row(keys) for line in lines]
    if format is Format.json:
        document = {"group_by": names, "where": filters, "rows": rows, "total": total, "notes": _notes(names, rows)}
        output.write_json(output.envelope(span, query.buckets) | document)
    elif rows:
        output.write_table(keys, _columns(total), rows, total, "cost_usd" if total["cost_usd"] else "total_tokens")
        for line in (*_notes(names, rows), *_advice(total)):
            print(line)
    else:
        print("No usage in this range.")


def _columns(total: Row) -> list[Column]:
    """Those that would be all zeros are left out."""
    candidates = [
        (True, Column("calls", output.count("calls"))),
        (True, Column("tokens", output.count("total_tokens"))),
        (True, Column("cost", display.cost)),
        *((name in total, _timed(title, name)) for title, name in _TIMES.items()),
        (total["revenue_usd"], Column("revenue", lambda row: display.money(row["revenue_usd"]))),
        (total["revenue_usd"], Column("margin", lambda row: display.money(row["margin_usd"]))),
        (total["errors"], Column("errors", output.count("errors"))),
        (total["rate_limited"], Column("429s", output.count("rate_limited"))),
        (total["wait_seconds"], Column("waited", lambda row: display.duration(row["wait_seconds"]))),
        (total["reserved_tokens"], Column("used/reserved", display.share_used)),
        (total["cache_savings_tokens"], Column("from cache", output.count("cache_savings_tokens"))),
        (total["compression_savings_tokens"], Column("compressed away", output.count("compression_savings_tokens"))),
    ]
    return [column for wanted, column in candidates if wanted]


def _timed(title: str, name: str) -> Column:
    return Column(title, lambda row: display.milliseconds(row[name]))


def _notes(names: list[str], rows: list[Row]) -> list[str]:
    """A row with revenue and no calls looks like a mistake."""
    grouped = [name for name in names if name != "customer"]
    apart = [row for row in rows if grouped and not any(row[name] for name in grouped) and row["revenue_usd"]]
    if not apart:
        return []
    what = (
        "monthly fees and resolved runs, which belong"
        if {"model", "provider"} & set(grouped)
        else "monthly fees, which belong"
    )
    return [f"The revenue under (none) includes {what} to no {grouped[0]}; see --group-by customer."]


def _advice(total: Row) -> Iterator[str]:
    if total["unpriced_calls"]:
        yield f"{total['unpriced_calls']:,} calls are unpriced, wholly or in part; see `tokenweir reprice`."
    if total["reserved_tokens_used"] < total["reserved_tokens"] * _WASTEFUL:
        used = display.share_used(total)
        yield f"Calls used {used} of the tokens they reserved; a lower max_tokens would let more run."
