"""Replay a trace of real requests through four workers that share one Redis and one simulated provider.

    python benchmarks/fleet.py TRACE.csv

The trace has the columns TIMESTAMP, ContextTokens and GeneratedTokens. Exits with 1 if the run with the
limiter misses a requirement.
"""

import argparse
import asyncio
import json
import multiprocessing
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

import redis.asyncio

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import simple_provider, trace
from benchmarks.measure import machine
from tests.support.servers import RedisServer, free_port
from tokenweir import Ledger, PerModelConfig, Quota, RateLimiter, RedisBackendBuilder, Telemetry, UsageQuotas

WORKERS = 4
CALLERS = 32
"""Calls that each worker keeps open, as a batch job's pool does."""
SPEED = 60
WINDOW = 2
SUPPLY = 0.6
"""The quota as a part of the trace's mean demand, so that there is always work waiting for it."""
MAX_TOKENS = 1_000
JITTER = 0.010
MODES = ("limiter", "no refunds", "no limiter")


async def replay(requests, mode, limits, redis_url, port, folder, start):
    quotas = UsageQuotas(Quota(metric=metric, limit=limit, per_seconds=WINDOW) for metric, limit in limits.items())
    config = PerModelConfig(quotas=UsageQuotas.unlimited() if mode == "no limiter" else quotas)
    backend = RedisBackendBuilder(redis.asyncio.from_url(redis_url), key_prefix=folder.name, owns_redis_client=True)
    pending, waits = iter(requests), []

    async def caller():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for at, prompt, output in pending:
            await asyncio.sleep(start + at - time.time())
            reserved = {"requests": 1, "input_tokens": prompt, "output_tokens": max(MAX_TOKENS, output)}
            asked = time.monotonic()
            held = await limiter.acquire_capacity(reserved, "model")
            waits.append(time.monotonic() - asked)
            await asyncio.sleep(random.uniform(0, JITTER))
            writer.write(json.dumps([prompt, reserved["output_tokens"], output]).encode() + b"\n")
            served = json.loads(await reader.readline())
            used = {"requests": 1, "input_tokens": prompt * served, "output_tokens": output * served}
            if mode == "no refunds":
                used["tokens"] = prompt + reserved["output_tokens"]  # What is charged, whatever was used.
            await limiter.refund_capacity(used, held)
        writer.close()

    async with (
        Telemetry(ledger=folder / "ledger", spool_dir=folder / "spool") as telemetry,
        RateLimiter(config, backend, telemetry=telemetry) as limiter,
    ):
        await asyncio.gather(*(caller() for _ in range(CALLERS)))
    return waits


def worker(*arguments):
    return asyncio.run(replay(*arguments))


def run(mode, requests, limits, server):
    spawn, port = multiprocessing.get_context("spawn"), free_port()
    with tempfile.TemporaryDirectory() as scratch, spawn.Pool(WORKERS) as pool:
        with simple_provider.running(port, limits, WINDOW) as report:
            shared = mode, limits, server.url, port, Path(scratch), time.time() + 3
            shares = pool.starmap(worker, [(requests[n::WORKERS], *shared) for n in range(WORKERS)], 1)
            provider = report()
        with Ledger(Path(scratch) / "ledger") as ledger:
            booked = [event.total_tokens for event in ledger.events()]
    waits = [wait for share in shares for wait in share]
    offered = limits["tokens"] * (1 + provider["seconds"] / WINDOW)
    return {
        "429s": provider["refused"],
        "quota used": provider["tokens"] / offered,
        "seconds": provider["seconds"],
        "median wait": statistics.median(waits),
        "longest wait": max(waits),
        "ledger": (len(booked), sum(booked)),
        "provider": (provider["served"] + provider["refused"], provider["tokens"]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trace", type=Path)
    parser.add_argument("--requests", type=int, help="use only the first so many")
    options = parser.parse_args()
    try:
        requests = trace.read(options.trace, SPEED)[: options.requests]
    except (OSError, ValueError) as error:
        parser.exit(2, f"{error}\n")
    demand = sum(prompt + output for _, prompt, output in requests) / max(requests[-1][0], 1) * WINDOW
    limits = {"tokens": round(demand * SUPPLY), "requests": 5_000}
    with RedisServer() as server:
        print(machine(server))
        print(f"{len(requests):,} requests; {limits['tokens']:,} tokens and 5,000 requests per {WINDOW} s\n")
        print("               429s  quota used  seconds  median wait  longest  ledger = provider")
        results = {}
        for mode in MODES:
            results[mode] = got = run(mode, requests, limits, server)
            print(
                f"{mode:<12}{got['429s']:>7,}{got['quota used']:>12.1%}{got['seconds']:>9.1f}"
                f"{got['median wait']:>12.3f}s{got['longest wait']:>8.3f}s"
                f"  {got['ledger'] == got['provider']} ({got['ledger'][1]:,} tokens)",
                flush=True,
            )
    got = results["limiter"]
    fair = got["longest wait"] <= 3 * got["median wait"]
    sys.exit(0 if not got["429s"] and got["quota used"] >= 0.95 and fair and got["ledger"] == got["provider"] else 1)


if __name__ == "__main__":
    main()
