"""A provider that holds the prompt and `max_tokens` on arrival and returns the unused part at the end.

It shares no code with tokenweir, and keeps its quota another way: as the time at which all that was
taken will have been earned back (the generic cell rate algorithm).
"""

import asyncio
import json
import multiprocessing
import socket
import time
from contextlib import contextmanager

FIRST_TOKEN_SECONDS = 0.01
SECONDS_PER_TOKEN = 0.0003


class Allowance:
    def __init__(self, limit, window):
        self.window = window
        self.seconds_each = window / limit
        self.clear_at = 0.0

    def allows(self, amount, now):
        return max(self.clear_at, now) + amount * self.seconds_each <= now + self.window

    def spend(self, amount, now):
        self.clear_at = max(self.clear_at, now) + amount * self.seconds_each


async def serve(port, limits, window, ready):
    tokens, requests = Allowance(limits["tokens"], window), Allowance(limits["requests"], window)
    totals, arrivals = {"served": 0, "refused": 0, "tokens": 0}, []

    async def call(prompt, max_tokens, output):
        now = time.monotonic()
        arrivals.append(now)
        if not (tokens.allows(prompt + max_tokens, now) and requests.allows(1, now)):
            totals["refused"] += 1
            return False
        tokens.spend(prompt + max_tokens, now)
        requests.spend(1, now)
        await asyncio.sleep(FIRST_TOKEN_SECONDS + output * SECONDS_PER_TOKEN)
        tokens.spend(output - max_tokens, time.monotonic())
        totals["served"] += 1
        totals["tokens"] += prompt + output
        return True

    async def connection(reader, writer):
        async for line in reader:
            request = json.loads(line)
            reply = await call(*request) if request else totals | {"seconds": arrivals[-1] - arrivals[0]}
            writer.write(json.dumps(reply).encode() + b"\n")

    server = await asyncio.start_server(connection, "127.0.0.1", port, backlog=1024)
    ready.set()
    await server.serve_forever()


def main(*arguments):
    asyncio.run(serve(*arguments))


@contextmanager
def running(port, limits, window):
    """Serve in another process, and yield a function that fetches the totals."""

    def report():
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(b"null\n")
            return json.loads(connection.makefile().readline())

    spawn = multiprocessing.get_context("spawn")
    ready = spawn.Event()
    process = spawn.Process(target=main, args=(port, limits, window, ready))
    process.start()
    try:
        ready.wait(30)
        yield report
    finally:
        process.kill()
