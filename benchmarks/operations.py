"""What running a fleet costs. Run as `python -m benchmarks.operations [--soak SECONDS]`."""

import argparse
import asyncio
import contextlib
import multiprocessing
import random
import tempfile
import time
from pathlib import Path

import psutil
import redis.asyncio

import tokenweir
from benchmarks.limiter import libraries
from benchmarks.measure import ACTUAL, RESERVED, compare, config, cycles, machine, rate, row, threaded_cycles
from tests.support.servers import RedisServer
from tokenweir import PerModelConfig, RateLimiter, RedisBackendBuilder, Telemetry, UsageQuotas


def on_redis(url, prefix, configuration=None, **options):
    backend = RedisBackendBuilder(redis.asyncio.from_url(url), key_prefix=prefix, owns_redis_client=True)
    return RateLimiter(configuration or config(tokenweir), backend, **options)


async def sqlite_speed(folder):
    async with contextlib.AsyncExitStack() as stack:
        runs = []
        for library, _ in libraries():
            backend = library.SqliteBackendBuilder(folder / library.__name__, key_prefix="p")
            runs.append(await stack.enter_async_context(library.RateLimiter(config(library), backend=backend)))
        for tasks in (1, 64):
            if len(runs) == 1:
                row(f"SQLite, {tasks} task(s)", f"{await rate(cycles(runs[0], tasks), 6400):,.0f}/s")
                continue
            ratio, ours, theirs = await compare(cycles(runs[0], tasks), 3200, cycles(runs[1], tasks), 192, rounds=7)
            row(
                f"SQLite, {tasks} task(s), over token-throttle",
                f"{ratio:.1f}x",
                "10x",
                f"{ours:,.0f} against {theirs:,.0f} cycles/s",
            )
    with tokenweir.SyncRateLimiter(
        config(tokenweir), tokenweir.SyncSqliteBackendBuilder(folder / "s", key_prefix="p")
    ) as sync:
        row("SQLite, sync, 1 thread", f"{await rate(threaded_cycles(sync, 1), 5000):,.0f}/s")


async def redis_cpu(server):
    process = psutil.Process(server.process.pid)
    async with on_redis(server.url, "cpu") as limiter:
        for tasks, count in ((1, 10_000), (64, 128_000)):
            before = sum(process.cpu_times()[:2])
            await cycles(limiter, tasks)(count)
            each = (sum(process.cpu_times()[:2]) - before) / count
            row(
                f"Redis CPU per cycle, {tasks} task(s)",
                f"{each * 1e6:.0f} µs",
                "",
                f"one core: {1 / each:,.0f} cycles/s",
            )


async def many_families(server):
    async def call(number):
        await limiter.refund_capacity(ACTUAL, await limiter.acquire_capacity(RESERVED, f"family-{number}"))

    async def in_turn(families):
        started = time.perf_counter()
        for number in range(10_000):
            await call(number % families)
        return time.perf_counter() - started

    async with on_redis(server.url, "many") as limiter:
        one, before = await in_turn(1), (redis_bytes(server), psutil.Process().memory_info().rss)
        many = await in_turn(10_000)
        grown = (redis_bytes(server) - before[0]) / 10_000, (psutil.Process().memory_info().rss - before[1]) / 10_000
        detail = "{:,.0f} B each in Redis, {:,.0f} B in the worker".format(*grown)
        row("10,000 new families, rate over one family", f"{one / many:.2f}x", "", detail)
        started = time.perf_counter()
        await asyncio.gather(*map(call, range(10_000)))
        row("10,000 families, one call each at once", f"{time.perf_counter() - started:.1f} s")
        for name, look in (
            ("snapshot_state", lambda: asyncio.to_thread(limiter.snapshot_state)),
            ("fleet_state", limiter.fleet_state),
        ):
            started = time.perf_counter()
            await look()
            row(f"10,000 families, {name}()", f"{time.perf_counter() - started:.2f} s")


def redis_bytes(server):
    with server.client() as client:
        return client.info("memory")["used_memory"]


def soak_worker(url, folder, done):
    """Waits, timeouts, cancellations and abandoned reservations on 20 families, with telemetry on."""

    async def call(limiter):
        held = await limiter.acquire_capacity(RESERVED, f"m{random.randrange(20)}", timeout=random.choice([None, 0.05]))
        await asyncio.sleep(random.uniform(0, 0.02))
        if random.random() < 0.99:
            await limiter.refund_capacity(ACTUAL, held)
            done.value += 1

    async def caller(limiter):
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(call(limiter), random.choice([None, None, None, 0.01]))

    async def main():
        quotas = PerModelConfig(quotas=UsageQuotas.of(rpm=1_500, itpm=10**7, otpm=10**7))
        telemetry = Telemetry(ledger=folder / "ledger", spool_dir=folder / "spool")
        limiter = on_redis(url, "soak", quotas, telemetry=telemetry, max_reservation_lifetime_seconds=20)
        await asyncio.gather(*(caller(limiter) for _ in range(50)))

    asyncio.run(main())


def soak(server, folder, seconds):
    spawn = multiprocessing.get_context("spawn")
    counts = [spawn.Value("q", lock=False) for _ in range(3)]
    workers = [spawn.Process(target=soak_worker, args=(server.url, folder, count)) for count in counts]
    for worker in workers:
        worker.start()
    try:
        for step in range(1, 11):
            time.sleep(seconds / 10)
            sizes = ", ".join(f"{psutil.Process(worker.pid).memory_info().rss / 2**20:.1f}" for worker in workers)
            detail = f"workers {sizes} MiB; Redis {redis_bytes(server) / 2**20:.2f} MiB"
            row(f"soak, {step * seconds / 10:.0f} s", f"{sum(count.value for count in counts):,}", "calls", detail)
    finally:
        for worker in workers:
            worker.kill()


async def main(soak_seconds):
    with RedisServer() as server, tempfile.TemporaryDirectory() as scratch:
        print(machine(server))
        if soak_seconds:
            soak(server, Path(scratch), soak_seconds)
        else:
            await sqlite_speed(Path(scratch))
            await redis_cpu(server)
            await many_families(server)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soak", type=float, metavar="SECONDS", help="run only the soak")
    asyncio.run(main(parser.parse_args().soak))
