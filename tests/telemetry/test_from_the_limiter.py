import json

import pytest

from tests.support.commands import assert_usage_error, tokenweir
from tests.support.fleet import config, queue_up
from tokenweir import DuplicateRefundError, Ledger, PerModelConfig, Telemetry, UsageQuotas


@pytest.fixture
def telemetry(tmp_path):
    with Telemetry(ledger=tmp_path / "ledger") as telemetry:
        yield telemetry


@pytest.fixture
def booked(telemetry, tmp_path):
    def read():
        assert telemetry.flush()
        with Ledger(tmp_path / "ledger") as ledger:
            return list(ledger.events())

    return read


async def test_each_settled_reservation_becomes_one_event(fleet, telemetry, booked):
    limiter = fleet(config(family="m", tokens=100), telemetry=telemetry)
    first = await limiter.acquire_capacity({"tokens": 100}, "model", customer_id="acme")
    second = await queue_up(limiter, {"tokens": 50}, "model")
    await limiter.refund_capacity({"input_tokens": 7, "output_tokens": 3}, first)
    with pytest.raises(DuplicateRefundError):
        await limiter.refund_capacity({"tokens": 1}, first)
    await limiter.refund_capacity({"tokens": 20}, await second)
    await limiter.record_usage({"tokens": 5}, "model")

    split, waited, recorded = booked()
    assert (split.input_tokens, split.output_tokens, split.total_tokens) == (7, 3, 10)
    assert (split.reserved, split.charged) == ({"tokens": 100}, {"tokens": 10})
    assert (split.model, split.model_family, split.customer_id) == ("model", "m", "acme")
    assert split.reservation_id == first.reservation_id
    assert (waited.input_tokens, waited.total_tokens, recorded.total_tokens) == (None, 20, 5)
    assert waited.wait_ms > 0
    assert limiter.snapshot_state()["telemetry"]["delivered"] == 3


async def test_a_failed_call_is_an_event_without_the_error_s_text(local, telemetry, booked):
    limiter = local(PerModelConfig(quotas=UsageQuotas.unlimited()), telemetry=telemetry)
    with pytest.raises(RuntimeError):
        async with limiter.reserve({"tokens": 60}, "m"):
            raise RuntimeError("the prompt was SECRET")
    (event,) = booked()
    assert (event.status, event.error_type, event.total_tokens) == ("error", "RuntimeError", None)
    assert "SECRET" not in repr(event)


async def test_without_telemetry_nothing_is_written(local, home):
    limiter = local(config(tokens=100))
    await limiter.record_usage({"tokens": 5}, "m")
    assert list(home.iterdir()) == []


async def test_export_prints_the_default_ledger(local):
    with Telemetry() as telemetry:
        await local(config(tokens=100), telemetry=telemetry).record_usage({"tokens": 5}, "mé")
    (row,) = map(json.loads, tokenweir("export", "--format", "jsonl").stdout.splitlines())
    assert (row["schema_version"], row["model"], row["total_tokens"], row["input_tokens"]) == (1, "mé", 5, None)


def test_export_names_what_is_wrong(tmp_path):
    assert_usage_error(tokenweir("export", "--ledger", tmp_path / "absent"), "no ledger at")
    assert not (tmp_path / "absent").exists()
    (tmp_path / "text").write_text("this is not a database, " * 50)
    assert_usage_error(tokenweir("export", "--ledger", tmp_path / "text"), "not a database")
    assert_usage_error(tokenweir("export", "--format", "xml"), "xml")
