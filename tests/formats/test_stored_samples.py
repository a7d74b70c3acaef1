"""What each format version stored, which every later release must open whole. The samples never change.

The ledgers and the spool hold the events of events.jsonl. In the quota samples, a call holds 600 tokens of a
ten-year quota that is overridden from 1,000 to 900, and of a customer's ten-year budget of 700.
"""

import hashlib
import json
import sqlite3
import time
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import msgspec
import psycopg
import pytest

from tests.support.commands import tokenweir
from tokenweir import (
    Ledger,
    PerModelConfig,
    Quota,
    SyncRateLimiter,
    SyncRedisBackendBuilder,
    SyncSqliteBackendBuilder,
    Telemetry,
    UsageEvent,
    UsageQuotas,
)

TEN_YEARS, MODEL = 315_360_000, "ft:gpt-4o:acme::x1"


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda folder: folder.name)
def samples(request):
    return request.param


def restore(dump, path):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(dump.read_text(encoding="utf-8"))
    return path


def assert_is_whole(address, samples):
    with Ledger(address) as ledger:
        expected = map(json.loads, (samples / "events.jsonl").read_bytes().splitlines())
        for fields, event in zip(expected, ledger.events(), strict=True):
            assert fields.items() <= msgspec.to_builtins(event).items()
        (row,) = ledger.report(group_by=["customer"])
        assert (row["customer"], row["calls"], row["total_tokens"], row["unpriced_calls"]) == ("acme", 2, 130, 1)
        assert (row["cost_usd"], row["revenue_usd"]) == (Decimal("0.03"), Decimal("0.50"))
        assert ledger.add([UsageEvent(event_id="evt_full"), UsageEvent(event_id="evt_new")]) == 1


def test_events(samples, tmp_path):
    tokenweir("import", samples / "events.jsonl", "--format", "jsonl", "--ledger", tmp_path / "ledger")
    assert_is_whole(tmp_path / "ledger", samples)


def test_a_sqlite_ledger(samples, tmp_path):
    assert_is_whole(restore(samples / "ledger.sql", tmp_path / "ledger"), samples)


def test_a_postgres_ledger(samples, new_database):
    with psycopg.connect(url := new_database()) as connection:
        connection.execute((samples / "ledger.postgres.sql").read_bytes())
    assert_is_whole(url, samples)


def test_a_spool(samples, tmp_path):
    ledger = tmp_path.resolve() / "ledger"
    folder = tmp_path / "spool" / hashlib.sha256(bytes(ledger)).hexdigest()[:24]
    folder.mkdir(parents=True)
    restore(samples / "spool.sql", folder / "1-00.spool")
    with Telemetry(ledger=ledger, spool_dir=tmp_path / "spool", max_spool_age_days=36_500) as telemetry:
        assert telemetry.flush()
    assert_is_whole(ledger, samples)


def assert_quotas_are_whole(backend, stored_at):
    def quotas(limit):
        return UsageQuotas([Quota(metric="tokens", limit=limit, per_seconds=TEN_YEARS)])

    def refilled(left, limit):
        return pytest.approx(min(left + limit * max(time.time() - stored_at, 0) / TEN_YEARS, limit), abs=1)

    options = {"budgets": lambda _: quotas(700), "max_reservation_lifetime_seconds": 999_999_999}
    with SyncRateLimiter(PerModelConfig(quotas=quotas(1_000)), backend, **options) as limiter:
        (bucket,), (budget,) = limiter.remaining(model=MODEL), limiter.remaining(customer_id="acme")
        assert (bucket.override, bucket.level, budget.level) == (900, refilled(300, 900), refilled(100, 700))
        assert [(family.model_family, family.in_flight) for family in limiter.fleet_state()] == [(MODEL, 1)]


def test_a_quota_file(samples, tmp_path):
    path = restore(samples / "quota.sql", tmp_path / "quota")
    with closing(sqlite3.connect(path)) as connection:
        ((stored_at,),) = connection.execute("SELECT max(stamp) FROM records")
    assert_quotas_are_whole(SyncSqliteBackendBuilder(path, key_prefix="prod"), stored_at)


def test_redis_state(samples, own_server):
    client = own_server.client()
    for key, value in json.loads((samples / "redis.json").read_text()).items():
        if isinstance(value, str):
            client.set(key, bytes.fromhex(value))
        else:
            client.zadd(key, value)
            (stored_at,) = value.values()
    assert_quotas_are_whole(SyncRedisBackendBuilder(client, key_prefix="prod"), stored_at)
