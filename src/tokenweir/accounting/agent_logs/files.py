"""Reads a JSON-lines file as fast as it parses, and as it is: compressed, in any encoding, partly broken."""

import codecs
import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

import msgspec

from tokenweir import _text

_T = TypeVar("_T")
_CHUNK = 2**20
_LONGEST_LINE = 512 * 2**20


@dataclass(slots=True)
class Skipped:
    lines: int = 0
    problem: str | None = None
    """Why the file, or the rest of it, could not be read."""


def rows(path: Path, decoder: "msgspec.json.Decoder[_T]", skipped: Skipped) -> Iterator[list[_T]]:
    """A block of rows at a time, so that memory does not grow with the file."""
    try:
        for block in _blocks(path):
            try:
                yield decoder.decode_lines(block)
            except (ValueError, RecursionError):
                yield list(_one_by_one(bytes(block), decoder, skipped))
    except Exception as error:  # noqa: BLE001 - each decompressor has its own errors
        skipped.problem = getattr(error, "strerror", None) or str(error)


def _one_by_one(block: bytes, decoder: "msgspec.json.Decoder[_T]", skipped: Skipped) -> Iterator[_T]:
    for raw in block.splitlines():
        if line := raw.removeprefix(codecs.BOM_UTF8).strip(b" \t\0\x1a"):
            try:
                try:
                    yield decoder.decode(line)
                except ValueError:  # The standard parser also takes half an emoji, which tools do write.
                    yield msgspec.convert(json.loads(line.decode(errors="replace")), decoder.type, strict=False)
            except (ValueError, RecursionError):
                skipped.lines += 1


def _blocks(path: Path) -> Iterator[bytes | memoryview]:
    """UTF-8, ending where a line does."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb", buffering=0))
        if path.suffix == ".zst":
            import zstandard

            file = stack.enter_context(zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True))
        chunk = file.read(_CHUNK)
        encoding = _text.encoding_of(chunk[:4])
        recoder = None if encoding == "utf-8-sig" else codecs.getincrementaldecoder(encoding)(errors="replace")
        unfinished = bytearray()
        while chunk:
            chunk = recoder.decode(chunk).encode() if recoder else chunk
            first, end = chunk.find(b"\n") + 1 if unfinished else 0, chunk.rfind(b"\n") + 1
            if first:
                yield bytes(unfinished + chunk[:first])
                unfinished.clear()
            yield memoryview(chunk)[first:end]
            unfinished += chunk[end:]
            if len(unfinished) > _LONGEST_LINE:
                raise ValueError("it has a line of more than 512 MiB")
            chunk = file.read(_CHUNK)
        yield bytes(unfinished)
