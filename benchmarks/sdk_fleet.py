"""Four workers drive the real SDKs, with retries off, against five simulated providers at once.

Run as `python -m benchmarks.sdk_fleet TRACE.csv`. The trace gives the sizes of requests and replies.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import random
import threading
import time
from pathlib import Path

import redis
import redis.asyncio

from benchmarks import simulated_providers, trace
from benchmarks.measure import machine
from tests.support import sdks
from tests.support.servers import RedisServer, free_port
from tokenweir import (
    PerModelConfig,
    Quota,
    RateLimiter,
    RedisBackendBuilder,
    SyncRateLimiter,
    SyncRedisBackendBuilder,
    UsageQuotas,
    wrap,
)

WORKERS, CALLERS, MAX_TOKENS = 4, 6, 1_000
WORDS = "the of and to in that weather report customer invoice number because, between. question answer".split()  # noqa: SIM905
SCENARIOS = [(provider, "configured") for provider in simulated_providers.PROVIDERS]
SCENARIOS += [(provider, how) for how in ("stranger", "learned") for provider in ("openai", "azure", "anthropic")]
MODELS = {f"{provider}.{how}".replace("bedrock", "claude-sonnet-4"): (provider, how) for provider, how in SCENARIOS}


def config(model):
    provider, how = MODELS[model]
    limits = simulated_providers.PROVIDERS[provider].limits
    quotas = UsageQuotas(Quota(metric=metric, limit=limit) for metric, limit in limits.items())
    return PerModelConfig(quotas=UsageQuotas.learned() if how == "learned" else quotas)


def prompt(sizes):
    _, tokens_in, tokens_out = random.choice(sizes)
    return f"{min(tokens_out, MAX_TOKENS)} {' '.join(random.choices(WORDS, k=round(tokens_in / 1.1)))}"


async def work(redis_url, url, sizes, began):
    limiter = RateLimiter(config, RedisBackendBuilder(redis.asyncio.from_url(redis_url), key_prefix="p"))
    blocking = SyncRateLimiter(config, SyncRedisBackendBuilder(redis.from_url(redis_url), key_prefix="p"))
    chats = {
        "openai": wrap(sdks.openai_client(url, "async"), limiter).chat.completions,
        "azure": wrap(sdks.openai_client(url, "async", azure=True), limiter).chat.completions,
        "anthropic": wrap(sdks.anthropic_client(url, "async"), limiter).messages,
    }
    gemini, bedrock = wrap(sdks.gemini_client(url), limiter), wrap(sdks.bedrock_client(url), blocking)

    async def ask(model, provider):
        while True:
            with contextlib.suppress(Exception):  # The provider counts the 429s.
                if provider == "gemini":
                    options = {"max_output_tokens": MAX_TOKENS, "automatic_function_calling": {"disable": True}}
                    await gemini.aio.models.generate_content(model=model, contents=prompt(sizes), config=options)
                else:
                    messages = [{"role": "user", "content": prompt(sizes)}]
                    await chats[provider].create(model=model, messages=messages, max_tokens=MAX_TOKENS)

    def converse(model):
        while True:
            with contextlib.suppress(Exception):
                messages = [{"role": "user", "content": [{"text": prompt(sizes)}]}]
                bedrock.converse(modelId=model, messages=messages, inferenceConfig={"maxTokens": MAX_TOKENS})

    await asyncio.sleep(began - time.monotonic())
    async with asyncio.TaskGroup() as tasks:
        for model, (provider, _) in list(MODELS.items()) * CALLERS:
            if provider == "bedrock":
                threading.Thread(target=converse, args=[model], daemon=True).start()
            else:
                tasks.create_task(ask(model, provider))


def worker(*arguments):
    asyncio.run(work(*arguments))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    parser.add_argument("--seconds", type=int, default=360, help="at least 130, to span a whole window")
    options = parser.parse_args()
    sizes = trace.read(options.trace, 1)
    spawn, port, began = multiprocessing.get_context("spawn"), free_port(), time.monotonic() + 20
    (ours, theirs), samples = spawn.Pipe(), [(prompt(sizes), MAX_TOKENS) for _ in range(2_000)]
    with RedisServer() as server, sdks.scratch_home():
        serving = port, MODELS, samples, began, options.seconds, theirs
        processes = [spawn.Process(target=simulated_providers.main, args=serving)]
        shared = server.url, f"http://127.0.0.1:{port}", sizes, began
        processes += [spawn.Process(target=worker, args=shared) for _ in range(WORKERS)]
        for process in processes:
            process.start()
        try:
            results = ours.recv()
        finally:
            for process in reversed(processes):
                process.kill()
        print(machine(server), f"{options.seconds} s\n", sep=", ")
    print("provider   limits        calls   429s          of what it would admit")
    for model, (provider, how) in MODELS.items():
        got = results[model]
        calls = got["served"] + got["refused"]
        print(
            f"{provider:<11}{how:<12}{calls:>7,}{got['refused']:>7} {got['refused'] / calls:>7.2%}{got['used']:>9.1%}"
        )


if __name__ == "__main__":
    main()
