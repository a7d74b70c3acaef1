"""CSV that a spreadsheet reads as data and never as formulas."""

import csv
import functools
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import chain

import msgspec
from msgspec.structs import astuple

from tokenweir.accounting.rows import Line

_RISKY = re.compile(r"'*([\t\r\n]|\s*[=+\-@])")
"""Also what looks like a cell that was made safe, so that `text_of` can tell."""
_encode_numbers = msgspec.json.Encoder(decimal_format="number").encode


def csv_lines(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Iterator[bytes]:
    return map(_line, chain([header], rows))


def report_lines(header: Sequence[str], lines: Iterable[Line]) -> Iterator[bytes]:
    """As `csv_lines`. All but the labels are numbers, which JSON writes far quicker."""
    yield _line(header)
    lead = functools.cache(lambda label: _line((label or None, None))[:-1])
    for line in lines:
        cells = [*astuple(line.figures), *line.times.values()] if line.times else line.figures
        numbers = _encode_numbers(cells)[1:-1].replace(b"null", b"")
        if b"E" in numbers or b"e" in numbers:
            numbers = _line(cells if isinstance(cells, list) else astuple(cells))[:-1]
        yield b"%b%b\n" % (b"".join(map(lead, line.labels)), numbers)


def text_of(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _RISKY.match(cell) else cell


def _line(row: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(map(_cell, row))  # Its default line ending makes it quote carriage returns too.
    return line.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n"


def _cell(value: object) -> object:
    if value is None or type(value) is int:
        return value
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, str):
        return f"'{value}" if _RISKY.match(value) else value
    if isinstance(value, datetime):
        return value.isoformat()
    return msgspec.json.encode(value).decode() if isinstance(value, dict | list | msgspec.Struct) else value
