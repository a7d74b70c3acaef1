"""Events as lines of text."""

from collections.abc import Iterable, Iterator

import msgspec

from tokenweir.accounting import tip as tip_rows
from tokenweir.accounting.spreadsheet import csv_lines
from tokenweir.telemetry.event import UsageEvent


def jsonl(events: Iterable[UsageEvent]) -> Iterator[bytes]:
    """Every row has every field, with `null` for what is unknown."""
    for event in events:
        yield msgspec.json.encode(msgspec.structs.asdict(event)) + b"\n"


def csv(events: Iterable[UsageEvent]) -> Iterator[bytes]:
    return csv_lines(UsageEvent.__struct_fields__, map(msgspec.structs.astuple, events))


def tip(events: Iterable[UsageEvent]) -> Iterator[bytes]:
    for event in events:
        if event.event_type == "request":
            yield msgspec.json.encode(tip_rows.to_row(event)) + b"\n"
