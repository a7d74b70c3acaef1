"""Counts every model call in Codex's and Claude Code's session logs once."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from tokenweir.accounting.agent_logs import claude, codex
from tokenweir.accounting.agent_logs.calls import Call
from tokenweir.accounting.agent_logs.files import Skipped

_TOOLS: dict[str, tuple[Any, type]] = {"codex": (codex, codex.Rollout), "claude": (claude, claude.Transcript)}
_BYTES_A_WORKER = 32 * 2**20
_BYTES_A_SHARE = 8 * 2**20


@dataclass(slots=True)
class Scan:
    calls: list[Call] = field(default_factory=list)
    roots: list[Path] = field(default_factory=list)
    files: int = 0
    skipped: dict[Path, Skipped] = field(default_factory=dict)


def scan(tools: Sequence[str]) -> Scan:
    """Read every log. Dates are filtered afterwards, because a copy's original may lie outside the range."""
    result = Scan()
    found = {tool: _find(_TOOLS[tool][0].roots(), result) for tool in tools}
    workers = min(os.cpu_count() or 1, sum(sum(sizes.values()) for sizes in found.values()) // _BYTES_A_WORKER, 8)
    with ExitStack() as stack:
        run: Any = map
        if workers > 1:
            from concurrent.futures import ProcessPoolExecutor

            with suppress(OSError, NotImplementedError):  # Some sandboxes allow no semaphores.
                run = stack.enter_context(ProcessPoolExecutor(workers)).map
        pending = {tool: run(_read, [(tool, share) for share in _shares(sizes)]) for tool, sizes in found.items()}
        for tool, shares in pending.items():
            result.calls += _TOOLS[tool][0].combine(_unpack(shares, _TOOLS[tool][1], result))
    return result


def _find(roots: list[Path], result: Scan) -> dict[Path, int]:
    sizes: dict[Path, int] = {}

    def note(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            result.skipped[Path(error.filename)] = Skipped(problem=error.strerror)

    for root in dict.fromkeys(root.expanduser().resolve() for root in roots):
        result.roots.append(root)
        for folder, _, names in os.walk(root, onerror=note):
            for name in sorted(names):
                if name.endswith(".jsonl") or (name.endswith(".jsonl.zst") and name[:-4] not in names):
                    path = Path(folder, name)
                    if path.is_file():
                        with suppress(OSError):
                            sizes[path] = path.stat().st_size
                    else:
                        result.skipped[path] = Skipped(problem="not a regular file")
    result.files += len(sizes)
    return dict(sorted(sizes.items(), key=lambda entry: str(entry[0])))


def _shares(sizes: dict[Path, int]) -> Iterator[list[Path]]:
    share, size = [], 0
    for path, bytes_ in sizes.items():
        share.append(path)
        size += bytes_
        if size >= _BYTES_A_SHARE:
            yield share
            share, size = [], 0
    yield share


def _read(job: tuple[str, list[Path]]) -> tuple[object, dict[Path, Skipped]]:
    tool, paths = job
    skipped = {path: Skipped() for path in paths}
    parts: object = [_TOOLS[tool][0].read(path, skipped[path]) for path in paths]
    with suppress(UnicodeEncodeError):
        parts = msgspec.msgpack.encode(parts)  # Several times quicker than pickling them.
    return parts, {path: note for path, note in skipped.items() if note.lines or note.problem}


def _unpack(shares: Iterator[tuple[Any, dict[Path, Skipped]]], kind: Any, result: Scan) -> Iterator[Any]:
    decoder = msgspec.msgpack.Decoder(list[kind])
    for parts, skipped in shares:
        result.skipped |= skipped
        yield from decoder.decode(parts) if isinstance(parts, bytes) else parts
