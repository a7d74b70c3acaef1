"""Events as lines of text."""

from collections.abc import Iterable, Iterator

import msgspec

from tokenweir.telemetry.event import UsageEvent


def jsonl(events: Iterable[UsageEvent]) -> Iterator[bytes]:
    """Every row has every field, with `null` for what is unknown."""
    for event in events:
        yield msgspec.json.encode(msgspec.structs.asdict(event)) + b"\n"
