"""Reports, the collector and the dashboard on a large ledger. Run as `python -m benchmarks.accounting`."""

import argparse
import http.client
import multiprocessing
import random
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.measure import machine, row
from tests.support import sdks
from tests.support.collector import Collector
from tests.support.postgres import postgres
from tokenweir import Ledger, UsageEvent
from tokenweir.telemetry.event import encode_event

DAYS, CUSTOMERS, FEATURES = 30, 1_000, 12
MODELS = ["gpt-4o", "gpt-4o-mini", "gpt-5", "o3", "claude-sonnet-4-5", "claude-haiku-4-5", "gemini-2.5-pro", "in-house"]


def events(count, days):
    """In order of time and ending now, in runs of five calls."""
    dice, start = random.Random(), datetime.now(UTC) - timedelta(days)
    for number in range(count):
        if number % 5 == 0:
            run, customer, feature = (
                f"run-{dice.getrandbits(48):x}",
                dice.randrange(CUSTOMERS),
                dice.randrange(FEATURES),
            )
        tokens_in, tokens_out = dice.randrange(100, 5_000), dice.randrange(10, 800)
        yield UsageEvent(
            request_started_at=start + timedelta(days * number / count),
            model=dice.choice(MODELS),
            customer_id=f"customer-{customer}",
            feature=f"feature-{feature}",
            agent_id=f"agent-{feature % 3}",
            run_id=run,
            input_tokens=tokens_in,
            output_tokens=tokens_out,
            total_tokens=tokens_in + tokens_out,
            reserved={"requests": 1, "tokens": tokens_in + 1_000},
            wait_ms=dice.random() * 50,
            tags={"service": "api"},
        )


def seconds(action, times=5):
    def once():
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(times))


def report(path, *arguments):
    command = [sys.executable, "-m", "tokenweir", "report", "--ledger", path, *arguments]
    return lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def send(url, stored):
    """Posts batches of 100 as fast as they are acknowledged."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    while True:
        body = b'{"events":[%b]}' % b",".join(map(encode_event, events(100, 0)))
        connection.request("POST", "/v1/events/batch", body, {"content-type": "application/json"})
        reply = connection.getresponse()
        assert (reply.status, b'"accepted":100,' in reply.read()) == (200, True)
        with stored.get_lock():
            stored.value += 100


def collect(name, address, first_view=False):
    spawn = multiprocessing.get_context("spawn")
    stored = spawn.Value("q")
    with Collector("--ledger", address) as collector:
        senders = [spawn.Process(target=send, args=(collector.url, stored)) for _ in range(2)]
        for sender in senders:
            sender.start()
        try:
            time.sleep(3)
            before = stored.value
            time.sleep(10)
            row(f"ingest, {name}", f"{(stored.value - before) / 10:,.0f}/s", "5,000/s on SQLite")
            for label, query in (
                ("first view", ""),
                ("margin by run", "?by=run"),
                ("one customer", "?customer=customer-7"),
            ):
                if first_view:
                    took = seconds(lambda query=query: collector.http.get(f"/{query}").raise_for_status(), 3)
                    row(f"dashboard, {label}, during ingest", f"{took:.2f} s", "" if query else "1 s")
        finally:
            for sender in senders:
                sender.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--ten-million", action="store_true", help="also report on ten times as many; needs 8 GB of disk"
    )
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch, sdks.scratch_home():
        small, large = Path(scratch) / "small", Path(scratch) / "large"
        with Ledger(small, create=True) as ledger:
            ledger.add(events(1_000_000, DAYS))
        took = seconds(report(small, "--group-by", "day,model"))
        row(
            "report by day and model, 1 million",
            f"{took:.2f} s",
            "1 s",
            f"a file of {small.stat().st_size / 1e6:.0f} MB",
        )
        row(
            "report by customer and model, 1 million",
            f"{seconds(report(small, '--group-by', 'customer,model'), 1):.2f} s",
        )
        collect("SQLite holding 1 million", small, first_view=True)
        with postgres() as new_database:
            collect("PostgreSQL, empty", new_database())
        if options.ten_million:
            with Ledger(large, create=True) as ledger:
                ledger.add(events(10_000_000, DAYS * 10))
            longer = seconds(report(large, "--group-by", "day,model"))
            row("10 million over 300 days, against 1 million", f"{longer / took:.2f}x", "10x", f"{longer:.2f} s")


if __name__ == "__main__":
    main()
