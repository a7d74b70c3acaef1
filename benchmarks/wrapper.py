"""What `wrap()` adds to a call, and how close its estimates are. Run as `python -m benchmarks.wrapper [RECORDINGS]`."""

import asyncio
import gzip
import json
import multiprocessing
import statistics
import sys
from collections import defaultdict

import tokenweir
from benchmarks.measure import compare, config, machine, row
from tests.support import sdks
from tests.support.callers import SDKS, result_of
from tests.support.receiver import Server
from tokenweir.providers.operations import identify
from tokenweir.providers.prompts import size_up


def serve(pipe):
    replies = {"chat": "openai", "messages": "anthropic", "generateContent": "gemini", "converse": "bedrock"}
    replies = {word: sdks.json_reply(SDKS[name].reply()) for word, name in replies.items()}
    with Server(lambda request: next(reply for word, reply in replies.items() if word in request.path)) as server:
        server.note = lambda request: None
        pipe.send(server.url)
        pipe.recv()


async def overhead(url):
    def calling(sdk, client):
        async def run(count):
            for _ in range(count):
                await result_of(sdk.call(client, "What is the capital of France? Answer in one word."))

        return run

    with tokenweir.Telemetry() as telemetry:
        for name, sdk in SDKS.items():
            for front in ("sync",) if name == "bedrock" else ("sync", "async"):
                kind = tokenweir.RateLimiter if front == "async" else tokenweir.SyncRateLimiter
                plain = sdk.client(url, front)
                wrapped = tokenweir.wrap(plain, kind(config(tokenweir), telemetry=telemetry), customer_id="acme")
                ratio, ours, theirs = await compare(calling(sdk, wrapped), 50, calling(sdk, plain), 50, rounds=41)
                row(
                    f"{name}, {front}",
                    f"{1 / ratio - 1:+.0%}",
                    "+25%",
                    f"{1e3 / ours:.2f} against {1e3 / theirs:.2f} ms",
                )


def estimates(path):
    """The first guess, before any calibration."""
    errors = defaultdict(list)
    with gzip.open(path) as file:
        for call in map(json.loads, file):
            actual = (call["expect"] or {}).get("input_tokens")
            if actual and "<MASSIVE_TEXT>" not in json.dumps(call["request"]):
                operation = identify(call["method"], call["path"].partition("?")[0])
                model = operation.model or call["request"].get("model", "")
                prompt = size_up(call["request"], model, is_chat=operation.generates)
                kind = "media or hidden input" if prompt.is_opaque else "tools" if prompt.has_tools else "text"
                errors[call["provider"], kind].append(abs((prompt.text_tokens + prompt.media_tokens) / actual - 1))
    for (provider, kind), found in sorted(errors.items()):
        row(f"median error: {provider}, {kind}", f"{statistics.median(found):.0%}", "", f"{len(found)} calls")


if __name__ == "__main__":
    print(machine())
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    spawn.Process(target=serve, args=[theirs], daemon=True).start()
    with sdks.scratch_home():
        asyncio.run(overhead(ours.recv()))
    if len(sys.argv) > 1:
        estimates(sys.argv[1])
