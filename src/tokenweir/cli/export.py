"""`tokenweir export`"""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from tokenweir.accounting import export as formats
from tokenweir.accounting import listing
from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.periods import Range
from tokenweir.accounting.selection import Selection
from tokenweir.cli import defaults, output


class Format(StrEnum):
    jsonl = "jsonl"
    csv = "csv"
    tip = "tip"


def export(
    words: output.RangeWords = None,
    ledger: output.LedgerOption = None,
    where: output.WhereOption = None,
    format: Annotated[Format, typer.Option(case_sensitive=False, help="One event a line.")] = Format.jsonl,
) -> None:
    """Print a ledger's events, each with its cost, revenue and line items. A range or a filter leaves plans out."""
    span = Range.parse(words or ["all"])
    selection = Selection.of(span.start, span.end, output.filters(where))
    with Ledger(defaults.ledger(ledger)) as opened:
        entries = listing.in_order(opened._store, selection, stand_alone=True)
        if format is Format.tip:
            lines = formats.tip(entries, _say_left_out)
        else:
            lines = getattr(formats, format)(entries, opened._pruned_before() if selection.is_everything else 0)
        output.write_lines(lines)


def _say_left_out(count: int) -> None:
    print(f"tokenweir: TIP holds only calls. Plans, outcomes and tool costs left out: {count:,}", file=sys.stderr)
