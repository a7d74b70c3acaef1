"""Reads text files as people have them: with or without a byte-order mark, in UTF-8 or UTF-16."""

import codecs
import io
from collections.abc import Iterator
from typing import IO


def encoding_of(start: bytes) -> str:
    """For text that begins with ASCII, as JSON and TOML do."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) >= 4 and (start[0] == 0) != (start[1] == 0) and (start[0] == 0) == (start[2] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def lines(file: IO[bytes]) -> Iterator[bytes]:
    """Each line of a seekable file as UTF-8, without its ending or surrounding space."""
    encoding = encoding_of(file.read(4))
    file.seek(0)
    for line in io.TextIOWrapper(file, encoding, errors="replace"):
        yield line.strip().removeprefix("\ufeff").encode()
