import asyncio
import copy
import pickle
from types import SimpleNamespace

import pytest

from tests.support.fleet import config, eventually, level, status
from tokenweir import DuplicateRefundError, UnknownReservationError


@pytest.mark.parametrize(("actual", "left"), [(10, 90), (0, 100), (150, -50)])
async def test_a_refund_returns_reserved_minus_actual(fleet, actual, left):
    limiter = fleet(config(tokens=100))
    held = await limiter.acquire_capacity({"tokens": 60}, "m")
    assert (await status(limiter)).in_flight == 1
    await limiter.refund_capacity({"tokens": actual}, held)
    assert (await level(limiter), (await status(limiter)).in_flight) == (left, 0)


async def test_a_bucket_that_has_been_full_again_gives_no_refund(fleet):
    limiter = fleet(config(window=1, tokens=100), refill_pause_seconds=0)
    first = await limiter.acquire_capacity({"tokens": 100}, "m")
    await limiter.acquire_capacity({"tokens": 100}, "m")  # Waits until the bucket is full.
    await limiter.refund_capacity({"tokens": 0}, first)
    with pytest.raises(TimeoutError):
        await limiter.acquire_capacity({"tokens": 100}, "m", timeout=0)


async def test_input_and_output_together_stand_for_tokens(local):
    limiter = local(config(tokens=100, output_tokens=50))
    held = await limiter.acquire_capacity({"input_tokens": 30, "output_tokens": 40}, "m")
    assert held.usage == {"tokens": 70, "output_tokens": 40}
    await limiter.refund_capacity({"input_tokens": 30, "output_tokens": 5}, held)
    assert (await level(limiter), await level(limiter, "output_tokens")) == (65, 45)


async def test_only_the_first_of_many_refunds_counts(fleet):
    limiter = fleet(config(tokens=100))
    await limiter.acquire_capacity({"tokens": 50}, "m")
    held = await limiter.acquire_capacity({"tokens": 20}, "m")
    refunds = [limiter.refund_capacity({"tokens": 10}, copy.deepcopy(held)) for _ in range(5)]
    errors = [result for result in await asyncio.gather(*refunds, return_exceptions=True) if result]
    assert [(type(error), error.reason) for error in errors] == [(DuplicateRefundError, "already_refunded")] * 4
    assert await level(limiter) == 40


async def test_a_foreign_reservation_is_refused_and_stays_open(fleet):
    one, other = fleet(config(tokens=100)), fleet(config(tokens=100))
    held = await one.acquire_capacity({"tokens": 20}, "m")
    for foreign in (held, "text"):
        with pytest.raises(UnknownReservationError):
            await other.refund_capacity({"tokens": 0}, foreign)
    with pytest.raises(TypeError, match="cannot leave its process"):
        pickle.dumps(held)
    await one.refund_capacity({"tokens": 5}, held)
    assert await level(one) == 95


async def test_recorded_usage_is_charged_without_waiting_and_leaves_no_record(fleet):
    limiter = fleet(config(tokens=100))
    recorded = await limiter.record_usage({"tokens": 250}, "m")
    assert await level(limiter) == -150
    with pytest.raises(DuplicateRefundError):
        await limiter.refund_capacity({"tokens": 0}, recorded)

    async def is_clean():
        return (await status(limiter)).in_flight == 0

    await eventually(is_clean)


@pytest.mark.parametrize(("actual", "left"), [(0, 40), (80, 20)])
async def test_an_expired_reservation_s_charge_stands_and_its_overrun_is_added(fleet, actual, left):
    limiter = fleet(config(tokens=100), max_reservation_lifetime_seconds=0.05)
    held = await limiter.acquire_capacity({"tokens": 60}, "m")
    await asyncio.sleep(0.1)
    assert limiter.snapshot_state()["in_flight_reservations"] == 0
    await limiter.refund_capacity({"tokens": actual}, held)
    await limiter.record_usage({"tokens": 0}, "m")  # Travels behind whatever the refund left to do.
    assert await level(limiter) == left


@pytest.mark.parametrize(
    "given",
    [
        {"response": SimpleNamespace(usage=SimpleNamespace(prompt_tokens=20, completion_tokens=5))},
        {"response": {"usage": {"input_tokens": 5, "cache_read_input_tokens": 15, "output_tokens": 5}}},
        {"usage": {"total_tokens": 25}},
    ],
)
async def test_a_refund_can_come_from_a_response(local, given):
    limiter = local(config(requests=10, tokens=100))
    held = await limiter.acquire_capacity({"requests": 1, "tokens": 60}, "m")
    with pytest.raises(ValueError, match="still open"):
        await limiter.refund_capacity_from_response(held, {"usage": None})
    await limiter.refund_capacity_from_response(held, **given)
    assert (await level(limiter, "requests"), await level(limiter)) == (9, 75)


async def test_reserve_refunds_at_the_end_of_its_block(fleet):
    limiter = fleet(config(tokens=100))
    async with limiter.reserve({"tokens": 60}, "m") as call:
        assert call.reservation.usage == {"tokens": 60}
        call.set_actual_usage({"tokens": 10})
    assert await level(limiter) == 90
    with pytest.raises(DuplicateRefundError):
        call.set_actual_usage({"tokens": 1})


@pytest.mark.parametrize(("on_error", "actual", "left"), [(None, None, 40), (5, None, 95), (5, 20, 80)])
async def test_reserve_settles_when_its_block_raises(local, on_error, actual, left):
    limiter = local(config(tokens=100))

    async def fail():
        async with limiter.reserve({"tokens": 60}, "m", usage_on_error=on_error and {"tokens": on_error}) as call:
            if actual:
                call.set_actual_usage({"tokens": actual})
            raise KeyError("boom")

    with pytest.raises(KeyError, match="boom"):
        await fail()
    assert (await level(limiter), limiter.snapshot_state()["in_flight_reservations"]) == (left, 0)


async def test_reserve_warns_if_it_is_never_told_the_usage(local):
    limiter = local(config(tokens=100))
    with pytest.warns(RuntimeWarning, match="set_actual_usage"):
        async with limiter.reserve({"tokens": 60}, "m"):
            pass
    assert await level(limiter) == 40
