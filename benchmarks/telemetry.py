"""What an event costs, and whether any is lost. Run as `python -m benchmarks.telemetry`."""

import asyncio
import logging
import multiprocessing
import sqlite3
import tempfile
import time
from pathlib import Path

from benchmarks.measure import ACTUAL, RESERVED, compare, machine, row
from tests.support import chaos
from tests.support.receiver import Server
from tokenweir import Telemetry, UsageEvent, set_default_context
from tokenweir.telemetry.event import encode_event

BACKLOG = 100_000


def event():
    counts = {"input_tokens": 480, "output_tokens": 200, "total_tokens": 680}
    return UsageEvent(provider="openai", model="gpt-4o", reserved=RESERVED, charged=ACTUAL, latency_ms=812, **counts)


def emitting(telemetry):
    async def run(count):
        for _ in range(count):
            telemetry.emit(event())

    return run


def receive(pipe, is_open):
    with Server(lambda request: 202 if is_open.is_set() else 401) as server:
        server.note = lambda request: None
        pipe.send(server.url)
        pipe.recv()


async def costs(folder, url, is_open):
    """The receiver refuses the key at first, so that events pile up."""
    bare = sqlite3.connect(folder / "bare", isolation_level=None)
    bare.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; CREATE TABLE t (id INTEGER PRIMARY KEY, b)")
    body = encode_event(event())

    async def inserting(count):
        for _ in range(count):
            bare.execute("INSERT INTO t (b) VALUES (?)", (body,))

    small, large = (Telemetry(endpoint=url, spool_dir=folder / name) for name in ("small", "large"))
    ratio, ours, theirs = await compare(emitting(small), 500, inserting, 500)
    row(
        "durable emit, over a bare insert", f"{1 / ratio:.2f}x", "5x", f"{1e6 / ours:.0f} against {1e6 / theirs:.0f} µs"
    )
    await emitting(large)(BACKLOG)
    ratio, emits, _ = await compare(emitting(large), 500, emitting(small), 500)
    row("with 100,000 waiting, over few", f"{1 / ratio:.2f}x", "1.2x")

    is_open.set()
    drain("to HTTP", large, emits)
    small.close()
    (folder / "ledger").mkdir()  # In the way, so that events pile up.
    local = Telemetry(ledger=folder / "ledger", spool_dir=folder / "local")
    await emitting(local)(BACKLOG)
    (folder / "ledger").rmdir()
    drain("to the ledger", local, emits)


def drain(where, telemetry, emits):
    waiting, started = telemetry.stats()["pending"], time.perf_counter()
    assert telemetry.close(600)
    drains = waiting / (time.perf_counter() - started)
    row(f"draining {where}, over emitting", f"{drains / emits:.2f}x", "1x", f"{drains:,.0f} against {emits:,.0f}/s")


def proof(folder):
    acknowledged, arrived, kills = chaos.run(100_000, folder / "chaos", longest_life=4_000)
    by_id = {event["event_id"]: event["reservation_id"] for event in arrived}
    lost, twice = len(set(acknowledged) - set(by_id.values())), len(by_id) - len(set(by_id.values()))
    detail = f"{len(acknowledged):,} acknowledged, {kills} kills, {len(arrived) - len(by_id):,} repeats of an id"
    row("events lost, and counted twice", f"{lost}, {twice}", "0, 0", detail)


if __name__ == "__main__":
    print(machine())
    logging.disable(logging.WARNING)
    set_default_context(customer_id="acme", feature="chat", tags={"service": "api"})
    spawn = multiprocessing.get_context("spawn")
    (ours, theirs), is_open = spawn.Pipe(), spawn.Event()
    spawn.Process(target=receive, args=(theirs, is_open), daemon=True).start()
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(costs(Path(scratch), ours.recv(), is_open))
        proof(Path(scratch))
