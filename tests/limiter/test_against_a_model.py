"""The limiter against a bucket that is simulated tick by tick in exact fractions."""

from fractions import Fraction

from hypothesis import given
from hypothesis import strategies as st

from tests.support.fleet import config
from tokenweir import MemoryBackendBuilder, SyncRateLimiter

TICKS = 4
"""Per second. With a window of 8 s every level is exact in binary, so the two sides agree to the last bit."""
WINDOW, PAUSE_TICKS, LIMITS = 8, 2, {"requests": 8, "tokens": 64}


class Model:
    def __init__(self, limit):
        self.limit = self.level = Fraction(limit)
        self.resting = 0
        self.refundable = set()

    def tick(self):
        if self.resting:
            self.resting -= 1
        else:
            self.add(self.limit / WINDOW / TICKS)

    def add(self, amount):
        self.level = min(self.limit, self.level + amount)
        if self.level == self.limit:
            self.refundable.clear()

    def take(self, amount):
        if amount and self.level == self.limit:
            self.resting = PAUSE_TICKS
        self.level -= amount


usages = st.fixed_dictionaries({metric: st.integers(0, limit) for metric, limit in LIMITS.items()})
moves = st.tuples(st.sampled_from(["acquire", "acquire", "refund", "record", "wait"]), usages, st.integers(0, 30))


@given(st.lists(moves, min_size=10, max_size=40))
def test_the_limiter_admits_exactly_what_the_model_does(history):
    now, held = 1000.0, []
    models = {metric: Model(limit) for metric, limit in LIMITS.items()}
    backend = MemoryBackendBuilder(clock=lambda: now)
    with SyncRateLimiter(config(WINDOW, **LIMITS), backend, refill_pause_seconds=PAUSE_TICKS / TICKS) as limiter:
        limiter.record_usage(dict.fromkeys(LIMITS, 0), "m")
        for move, usage, number in history:
            if move == "acquire":
                fits = all(models[metric].level >= amount for metric, amount in usage.items())
                try:
                    held.append(limiter.acquire_capacity(usage, "m", timeout=0))
                except TimeoutError:
                    assert not fits
                else:
                    assert fits
                    for metric, model in models.items():
                        model.take(usage[metric])
                        model.refundable.add(held[-1])
            elif move == "refund" and held:
                reservation = held.pop(number % len(held))
                limiter.refund_capacity(usage, reservation)
                for metric, model in models.items():
                    unused = reservation.usage[metric] - usage[metric]
                    if unused < 0:
                        model.take(-unused)
                    elif reservation in model.refundable:
                        model.add(unused)
            elif move == "record":
                limiter.record_usage(usage, "m")
                for metric, model in models.items():
                    model.take(usage[metric])
            elif move == "wait":
                now += number / TICKS
                for model in list(models.values()) * number:
                    model.tick()
            levels = {bucket.metric: bucket.level for bucket in limiter.fleet_state()[0].buckets}
            assert levels == {metric: model.level for metric, model in models.items()}


def test_a_clock_that_steps_back_grants_nothing_twice():
    now = 1000.0
    with SyncRateLimiter(config(100, tokens=100), MemoryBackendBuilder(clock=lambda: now)) as limiter:
        limiter.acquire_capacity({"tokens": 100}, "m")
        levels = []
        for now in (1011.0, 900.0, 1011.0, 1021.0):  # noqa: B007 - the clock reads it
            limiter.record_usage({"tokens": 0}, "m")
            levels.append(limiter.fleet_state()[0].buckets[0].level)
    assert levels == [10, 10, 10, 20]  # The first second was the default pause: 1% of the window.
