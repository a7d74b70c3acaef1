"""Rows as a table with bars on a terminal, as CSV in a pipe, or as JSON."""

import sys
from collections.abc import Callable, Iterator, Sequence
from enum import StrEnum
from itertools import islice
from operator import itemgetter
from typing import Annotated, Any, NamedTuple

import msgspec
import typer

from tokenweir.accounting import display, periods
from tokenweir.accounting.spreadsheet import csv_lines

Row = dict[str, Any]


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


RangeWords = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[RANGE]",
        help=f"{', '.join(periods.RANGES)}, a day or a month such as 2026-04, or two of those (inclusive).",
    ),
]
FormatOption = Annotated[
    Format | None, typer.Option("--format", case_sensitive=False, help="A table on a terminal, else CSV.")
]
LedgerOption = Annotated[
    str | None, typer.Option("--ledger", metavar="PATH_OR_URL", help="The default is your local ledger.")
]
WhereOption = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Such as customer=acme.")]
PricesOption = Annotated[str | None, typer.Option("--prices", metavar="FILE", help="Your own prices, in TOML.")]

_LINES_AT_ONCE = 256
_BAR = 12
_EIGHTHS = " ▏▎▍▌▋▊▉"


class Column(NamedTuple):
    title: str
    show: Callable[[Row], str]


def filters(where: list[str] | None) -> dict[str, str]:
    if malformed := [given for given in where or () if "=" not in given]:
        raise ValueError(f"--where takes NAME=VALUE, not {malformed[0]!r}")
    found = {name.strip(): value for name, _, value in (given.partition("=") for given in where or ())}
    if len(found) < len(where or ()):
        raise ValueError("--where takes each name once")
    for name in (name for name, value in found.items() if not value):
        print(f"tokenweir: --where {printable(name)}= is empty, so it takes the events that have none", file=sys.stderr)
    return found


def choose(format: Format | None) -> Format:
    return format or (Format.table if sys.stdout.isatty() else Format.csv)


def envelope(span: periods.Range, buckets: periods.Buckets | None) -> Row:
    return {
        "range": span.name,
        "start": span.start and span.start.isoformat(),
        "end_exclusive": span.end and span.end.isoformat(),
        "sum_by": buckets and buckets.name,
        "sum_by_minutes": buckets and buckets.minutes,
    }


def write_json(document: Row) -> None:
    sys.stdout.buffer.write(msgspec.json.format(display.as_json(document)) + b"\n")


def write_lines(lines: Iterator[bytes]) -> None:
    """Many at a time, since with PYTHONUNBUFFERED each write is a system call."""
    while some := b"".join(islice(lines, _LINES_AT_ONCE)):
        sys.stdout.buffer.write(some)


def write_csv(names: Sequence[str], rows: Sequence[Row]) -> None:
    write_lines(csv_lines(names, map(itemgetter(*names), rows)))


def write_table(keys: Sequence[str], columns: Sequence[Column], rows: Sequence[Row], total: Row, bar: str) -> None:
    """Columns that do not fit are left off from the right, since a cut number is worse than none."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console()
    whole_days = all(row.get("bucket", "T00:00").partition("T")[2].startswith("00:00") for row in rows)
    labels = [[_label(name, row[name], whole_days) for name in keys] for row in rows]
    room = (
        console.width - _BAR - sum(min(max(map(cell_len, names)), 30) + 2 for names in zip(keys, *labels, strict=True))
    )
    table = Table(box=None, pad_edge=False, header_style="bold", show_footer=len(rows) > 1, footer_style="bold")
    for index, name in enumerate(keys):
        table.add_column(Text(name), "" if index else "total", overflow="fold")
    shown: list[Column] = []
    for column in columns:
        room -= max(len(column.title), *(len(column.show(row)) for row in (*rows, total))) + 2
        if room >= 0 or not shown:
            shown.append(column)
            table.add_column(column.title, column.show(total), justify="right", no_wrap=True)
    table.add_column(no_wrap=True)
    largest = max(row[bar] or 0 for row in rows) or 1
    for row, names in zip(rows, labels, strict=True):
        whole, part = divmod(round((row[bar] or 0) / largest * _BAR * 8), 8)
        cells = [Text(name) for name in (*names, *(column.show(row) for column in shown))]
        table.add_row(*cells, Text(drawn(("█" * whole + _EIGHTHS[part]).rstrip()), style="cyan"))
    console.print(table)
    if hidden := [column.title for column in columns[len(shown) :]]:
        console.print(f"Too narrow for: {', '.join(hidden)}. --format csv has everything.", style="dim", markup=False)


def count(name: str) -> Callable[[Row], str]:
    return lambda row: f"{row[name]:,}"


def printable(text: str) -> str:
    """A name must not be able to steer the terminal."""
    encoding = sys.stdout.encoding or "utf-8"
    shown = "".join(letter if letter.isprintable() else "?" for letter in text)
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def drawn(bar: str) -> str:
    """In ASCII, where the output has no blocks."""
    return bar if printable(_EIGHTHS) == _EIGHTHS else bar.replace("█", "#").replace("░", ".").rstrip(_EIGHTHS)


def _label(name: str, value: str | None, whole_days: bool) -> str:
    if name == "bucket" and value:
        return value[: 10 if whole_days else 16].replace("T", " ")
    return printable(value or "(none)")
