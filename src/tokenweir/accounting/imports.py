"""Files of events: what `export` writes in any of its formats, TIP rows, and Tokenome's events."""

import csv
import difflib
import io
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import cache, partial
from itertools import chain, islice
from typing import IO, Annotated, Any

import msgspec

from tokenweir import _text
from tokenweir.accounting import intake, outside_json, prunings, spreadsheet, tip
from tokenweir.accounting.entries import Entry, as_exported
from tokenweir.accounting.facts import micros
from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.posting import pages
from tokenweir.providers.fields import field
from tokenweir.telemetry.event import UsageEvent

Row = bytes | list[tuple[str | None, str]]
"""JSON, or the cells of a CSV row under their names."""

_Moment = Annotated[datetime, msgspec.Meta(tz=True)]
_LONGEST_CELL = 8 * 2**20
_DELIMITER = re.compile("[,;\t|]")
_RAWS = msgspec.json.Decoder(list[msgspec.Raw]).decode
_STRUCTURED = frozenset({"tags", "reserved", "charged", "limits", "limits_left", "plan", "turns", "line_items"})
_NUMBERS = frozenset(
    each.name
    for each in msgspec.inspect.type_info(UsageEvent).fields  # type: ignore[attr-defined]
    if isinstance(getattr(each.type, "types", [each.type])[0], msgspec.inspect.IntType | msgspec.inspect.FloatType)
)


def _rows_in(file: IO[bytes]) -> Iterator[tuple[int, Row]]:
    """Numbered as an editor or a spreadsheet would have them."""
    encoding = _text.encoding_of(start := file.read(4_096))
    file.seek(0)
    opening = [line.strip() for line in start.decode(encoding, "ignore").splitlines()]
    if any(line.startswith(("{", "[")) for line in opening[:3]) or not any(map(_DELIMITER.search, opening)):
        return json_rows(_text.lines(file))
    return _csv_rows(io.TextIOWrapper(file, encoding, _text.handler_for(encoding), newline=""))


def json_rows(lines: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """One a line, or else the items of one array, or one indented row."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if line)
    for number, line in numbered:
        if line == b"{" or line.startswith(b"["):
            whole = bytearray(line)
            for _, rest in numbered:
                whole += b"\n" + rest
            rows = outside_json.decode(bytes(whole), _RAWS) if line.startswith(b"[") else [whole]
            yield from enumerate(map(bytes, rows), 1)
        else:
            yield number, line
        break
    yield from numbered


def _parse(row: Row) -> dict[str, Any]:
    """Raises `ValueError`."""
    if isinstance(row, bytes):
        return outside_json.parse_object(row)
    if any(name is None for name, _ in row):
        raise ValueError("it has more cells than the header has names")
    try:
        return {name: _value(name, cell.encode().decode()) for name, cell in row if name and cell}
    except UnicodeError:
        raise ValueError('it is not UTF-8; save it as "CSV UTF-8"') from None


def load(
    ledger: Ledger, file: IO[bytes], *, is_tip: bool | None, ignore_unknown: bool
) -> Iterator[tuple[intake.Receipt, list[int]]]:
    """Stores a page at a time, and yields its receipt with the numbers of its rows."""
    reach, adopt = prunings.Reach(), cache(partial(prunings.adopt, ledger._store))

    def read(row: Row) -> UsageEvent | Entry:
        fields = _parse(row)
        cutoff, found = _cutoff_in(fields), _event_in(fields, is_tip, ignore_unknown)
        adopt(cutoff)
        reach.note(found.event if isinstance(found, Entry) else found, cutoff)
        return found

    for page in pages(_rows_in(file)):
        yield intake.take(ledger, [row for _, row in page], read), [number for number, _ in page]
    reach.restore_fees(ledger._store)


def _cutoff_in(fields: dict[str, Any]) -> int:
    """An older release could be pruned before a future date, which is not passed on."""
    if (given := fields.get(prunings.FIELD)) is None:
        return 0
    try:
        when: datetime = msgspec.convert(given, _Moment)
    except ValueError as error:
        raise ValueError(f"{prunings.FIELD} must be a time with its zone: {error}") from None
    return micros(when) if when <= datetime.now(UTC) else 0


def _event_in(fields: dict[str, Any], is_tip: bool | None, ignore_unknown: bool) -> UsageEvent | Entry:
    """With the figures that it was exported with, if any. Raises `ValueError`."""
    if tip.is_row(fields) if is_tip is None else is_tip:
        event, ours = tip.from_row(fields), field(fields, "ext.tokenweir")
    elif not ignore_unknown and (unknown := intake.unknown_names(fields)):
        like = difflib.get_close_matches(unknown[0].lower(), UsageEvent.__struct_fields__, 1)
        hint = f" (did you mean {like[0]!r}?)" if like else ""
        raise ValueError(f"an event has no field {unknown[0][:60]!r}{hint}; rename it, or pass --ignore-unknown")
    else:
        event, ours = intake.read_event(fields), fields
    return (as_exported(ours, event) if isinstance(ours, dict) else None) or event


def _csv_rows(text: IO[str]) -> Iterator[tuple[int, Row]]:
    csv.field_size_limit(_LONGEST_CELL)
    lines = enumerate(text, 1)
    top, header = next(((number, line) for number, line in islice(lines, 10) if "event_id" in _name(line)), (0, ""))
    if not top:
        raise ValueError("the file is neither JSON, nor CSV with a column event_id")
    reader = csv.reader(
        chain([header], (line for _, line in lines)),
        delimiter=max(",;\t|", key=header.count),
        skipinitialspace=", " in header,
    )
    try:
        names = list(map(_name, next(reader)))
        for number, cells in enumerate(reader, top + 1):
            if any(cell.strip() for cell in cells):
                surplus = [(None, cell) for cell in cells[len(names) :] if cell.strip()]
                yield number, [*zip(names, cells, strict=False), *surplus]
    except csv.Error as error:
        raise ValueError(f"it is not valid CSV at line {top + reader.line_num - 1}: {error}") from None


def _name(heading: str) -> str:
    return re.sub(r"[\s-]+", "_", heading.strip().lower())


def _value(name: str, cell: str) -> object:
    if name in _NUMBERS:
        cell = cell.strip().removesuffix(".0")  # As pandas writes a column of counts that has gaps.
    if name == "is_priced":
        return {"true": True, "false": False}.get(cell.strip().lower(), cell)
    if name in _STRUCTURED or name in _NUMBERS:
        try:
            return outside_json.parse_object(b'{"":%b}' % cell.encode())[""]
        except ValueError:
            raise ValueError(
                f"{name} must be {'a plain number' if name in _NUMBERS else 'JSON'}, not {cell[:40]!r}"
            ) from None
    return spreadsheet.text_of(cell)
