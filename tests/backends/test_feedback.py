"""Header readings against a bucket of 1,000 a minute, with time moved by hand."""

import itertools

from tokenweir.backends import FamilyState, apply_batch
from tokenweir.backends.bucket import Rule
from tokenweir.backends.feedback import Correction, Outside
from tokenweir.backends.protocol import Batch, Plan, Take


class Family:
    def __init__(self, stepped=False):
        self.plan, self.now = Plan("m", (Rule("t/60", 1_000, 60, 0, stepped),), 600), 1_000.0
        self.state, self.records, self.ids = FamilyState(), {}, itertools.count()

    def send(self, **parts):
        return apply_batch(self.state, self.records, Batch(self.plan, "w", **parts), self.now)

    def take(self, *amounts):
        return self.send(takes=[Take(str(next(self.ids)), [amount]) for amount in amounts]).granted

    def call(self, amount):
        """Returns a function that reports what this call's headers said was left."""
        assert self.take(amount)
        bucket, stamp = self.state.buckets["t/60"], self.state.stamp
        mark, base = bucket.level + self.state.outside.get("t/60", Outside()).total, bucket.level + bucket.drawn
        return lambda remaining: self.send(corrections=[Correction("t/60", stamp, mark - remaining, base)])

    @property
    def level(self):
        self.send()
        return round(self.state.buckets["t/60"].level)


def test_readings_that_overlap_show_the_same_stranger_once():
    family = Family()
    first, second = family.call(100), family.call(100)
    first(600)
    second(500)
    first(600)
    assert family.level == 500 - 40


def test_an_old_reading_allows_for_the_fleet_s_own_calls_since():
    family = Family()
    slow = family.call(500)
    family.now += 12
    family.take(600)
    slow(500)
    assert family.level == 100


def test_a_newer_reading_takes_back_a_false_alarm_and_no_more():
    family = Family()
    overtaken, last = family.call(100), family.call(400)
    overtaken(500)
    last(999)
    assert family.level == 500


def test_a_counter_s_growth_is_charged_even_when_our_own_level_is_lower():
    family = Family(stepped=True)
    family.call(500)(500)
    family.call(10)(990)  # The provider's minute has turned.
    family.call(10)(930)
    assert family.level == 1_000 - 520 - 50


def test_readings_that_cross_a_restart_out_of_order_charge_nothing():
    family = Family(stepped=True)
    family.call(800)(200)
    after, before = family.call(10), family.call(10)
    after(990)
    before(190)
    assert family.level == 180


def test_after_a_silence_a_shared_counter_is_probed_by_one_call():
    family = Family(stepped=True)
    family.call(100)(700)
    assert family.take(1, 1, 1) == 3
    family.now += 30
    assert family.take(1, 1, 1) == 1
