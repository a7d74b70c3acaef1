"""Reads a trace of requests."""

import codecs
import csv
from datetime import datetime

COLUMNS = ("TIMESTAMP", "ContextTokens", "GeneratedTokens")


def read(path, speed):
    """(seconds from the start, input tokens, output tokens) for each request, with time divided by `speed`."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    reader = csv.DictReader(raw.decode("utf-16" if wide else "utf-8-sig").strip().splitlines(), skipinitialspace=True)
    if not set(COLUMNS) <= set(reader.fieldnames or ()):
        raise ValueError(f"{path} must be comma-separated and start with the columns {', '.join(COLUMNS)}")
    rows = []
    for row in reader:
        when, prompt, output = ((row[name] or "").strip() for name in COLUMNS)
        try:
            if when or prompt or output:
                rows.append((datetime.fromisoformat(when).timestamp(), int(prompt), int(output)))
        except ValueError as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
    if not rows:
        raise ValueError(f"{path} holds no requests")
    rows.sort()
    return [((when - rows[0][0]) / speed, prompt, output) for when, prompt, output in rows]
