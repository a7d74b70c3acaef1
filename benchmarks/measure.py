"""What the benchmarks share: the cycle that they time, and how they compare and print."""

import asyncio
import os
import platform
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import redis

RESERVED = {"requests": 1, "input_tokens": 500, "output_tokens": 1000}
ACTUAL = {"requests": 1, "input_tokens": 480, "output_tokens": 200}


def config(library):
    """Three quotas that are never short."""
    quotas = [library.Quota(metric=metric, limit=10**9, per_seconds=60) for metric in RESERVED]
    return library.PerModelConfig(quotas=library.UsageQuotas(quotas))


def cycles(limiter, tasks):
    async def some(count):
        for _ in range(count):
            await limiter.refund_capacity(ACTUAL, await limiter.acquire_capacity(RESERVED, "m"))

    async def run(count):
        await asyncio.gather(*(some(count // tasks) for _ in range(tasks)))
        return count // tasks * tasks

    return run


def threaded_cycles(limiter, threads):
    def some(count):
        for _ in range(count):
            limiter.refund_capacity(ACTUAL, limiter.acquire_capacity(RESERVED, "m"))

    async def run(count):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(some, [count // threads] * threads))
        return count // threads * threads

    return run


async def rate(run, count):
    started = time.perf_counter()
    done = await run(count)
    return (done or count) / (time.perf_counter() - started)


async def compare(ours, our_count, theirs, their_count, rounds=15):
    """The median ratio of the two rates, and the median of each. A first round warms both up."""
    pairs = [(await rate(ours, our_count), await rate(theirs, their_count)) for _ in range(rounds + 1)][1:]
    medians = [statistics.median(side) for side in zip(*pairs, strict=True)]
    return statistics.median(a / b for a, b in pairs), *medians


def row(measure, result, target="", detail=""):
    print(f"{measure:<46}{result:>10}  {f'({target})' if target else '':<16}{detail}", flush=True)


def machine(server=None):
    text = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    if server is None:
        return text
    info = server.client().info("server")
    name = f"Valkey {info['valkey_version']}" if "valkey_version" in info else f"Redis {info['redis_version']}"
    return f"{text}, {name}, redis-py {redis.__version__}"
