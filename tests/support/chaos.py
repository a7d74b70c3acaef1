"""Workers that are killed at random while they emit to a receiver that fails, stalls and rate-limits."""

import random
import threading
import time

from tests.support.commands import start_python
from tests.support.receiver import Receiver
from tokenweir import Telemetry

WORKER = """
    import sys, time
    from tests.support.fleet import config
    from tokenweir import SyncRateLimiter, Telemetry

    telemetry = Telemetry(endpoint=sys.argv[1], spool_dir=sys.argv[2], timeout_seconds=0.3)
    limiter = SyncRateLimiter(config(tokens=10**12), telemetry=telemetry)
    while True:
        held = limiter.acquire_capacity({"tokens": 10}, "m")
        limiter.refund_capacity({"tokens": 5}, held)
        print(held.reservation_id, flush=True)
"""


def run(events, spool_dir, longest_life):
    """Returns the acknowledged reservations, the events that arrived, and the number of kills."""
    dice, acknowledged, kills = random.Random(5), [], []

    def verdict(batch):
        roll = dice.random()
        if roll < 0.02:
            time.sleep(0.5)  # Stored, but the sender has given up by then.
        return 202 if roll < 0.85 else 500 if roll < 0.93 else (429, {"retry-after": "0.05"}, b"")

    def supervise():
        while len(acknowledged) < events:
            with start_python(WORKER, receiver.endpoint, spool_dir) as worker:
                for _ in range(dice.randint(1, longest_life)):
                    acknowledged.append(worker.stdout.readline().strip())
                worker.kill()
                acknowledged.extend(line.strip() for line in worker.stdout if line.endswith("\n"))
            kills.append(worker.pid)

    with Receiver(verdict) as receiver:
        supervisors = [threading.Thread(target=supervise) for _ in range(4)]
        for supervisor in supervisors:
            supervisor.start()
        for supervisor in supervisors:
            supervisor.join()
        assert Telemetry(endpoint=receiver.endpoint, spool_dir=spool_dir, timeout_seconds=0.3).close(600)
    return acknowledged, receiver.events, len(kills)
