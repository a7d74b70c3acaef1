"""Entries as lines of text."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec

from tokenweir.accounting import prunings
from tokenweir.accounting import tip as tip_rows
from tokenweir.accounting.entries import COLUMNS, Entry
from tokenweir.accounting.facts import moment
from tokenweir.accounting.spreadsheet import csv_lines
from tokenweir.telemetry.event import UsageEvent

_LATER_COUNTS = (
    *("summed_requests", "input_characters", "audio_seconds", "file_search_requests", "code_containers"),
    *("speed", "inference_geo", "turns", "limits", "limits_left", "waited_for"),
)
"""These come after the event's other fields, so that a column keeps its place."""
_FIELDS = (*(name for name in UsageEvent.__struct_fields__ if name not in _LATER_COUNTS), *_LATER_COUNTS)


def jsonl(entries: Iterable[Entry], pruned_before: int = 0) -> Iterator[bytes]:
    """Every row has every field, with `null` for what is unknown."""
    common = _common(pruned_before)
    return (msgspec.json.encode(_row(entry) | common) + b"\n" for entry in entries)


def csv(entries: Iterable[Entry], pruned_before: int = 0) -> Iterator[bytes]:
    common = _common(pruned_before)
    return csv_lines((*_FIELDS, *COLUMNS, *common), ((_row(entry) | common).values() for entry in entries))


def tip(entries: Iterable[Entry], on_left_out: Callable[[int], None] | None = None) -> Iterator[bytes]:
    """Only the calls. If there are other events, `on_left_out` is told in the end how many."""
    others = 0
    for entry in entries:
        if entry.event.event_type == "request":
            row = tip_rows.to_row(entry.event)
            row["ext"]["tokenweir"] |= entry.figures()
            yield msgspec.json.encode(row) + b"\n"
        else:
            others += 1
    if others and on_left_out:
        on_left_out(others)


def _row(entry: Entry) -> dict[str, Any]:
    return {name: getattr(entry.event, name) for name in _FIELDS} | entry.figures()


def _common(pruned_before: int) -> dict[str, Any]:
    """It is in every row, since a file may be sorted or split."""
    return {prunings.FIELD: moment(pruned_before)} if pruned_before else {}
