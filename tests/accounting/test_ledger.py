import random
import sqlite3
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from tests.support.commands import tokenweir
from tokenweir import FormatVersionError, Ledger, LedgerError, PricingPlan, Telemetry, UsageEvent

START = datetime(2026, 3, 1, tzinfo=UTC)
NAMES = ["a", "b'); DROP TABLE ledger_facts; --", "é %s ?", None]


def traffic(count=400, days=20):
    dice = random.Random(2)
    return [
        UsageEvent(
            request_started_at=START + timedelta(dice.uniform(0, days)),
            model=dice.choice(["gpt-4o", "in-house"]),
            customer_id=dice.choice(NAMES),
            run_id=dice.choice(["r1", "r2", "r3"]),
            tags={'te"am.x': dice.choice([1, "red", True])},
            input_tokens=(tokens := dice.randrange(1, 999)),
            total_tokens=tokens,
        )
        for _ in range(count)
    ]


@pytest.mark.parametrize("name", ["America/New_York", "Asia/Kolkata", "UTC"])
def test_reports_equal_a_plain_sum_of_the_events(ledger, zone, name):
    zone(name)
    ledger.add(events := traffic())
    start, end = START + timedelta(days=2, minutes=17), START + timedelta(days=15, hours=7, seconds=3)
    fields = {"model": "model", "customer": "customer_id", "run": "run_id"}
    for names in (["model"], ["customer"], ["model", "customer"], ["run"]):
        expected = Counter()
        for event in events:
            if start <= event.request_started_at < end:
                date = event.request_started_at.astimezone().date().isoformat()
                expected[date, *(getattr(event, fields[name]) for name in names)] += event.total_tokens
        rows = ledger.report(start, end, group_by=names, sum_by="day")
        assert {(row["bucket"][:10], *map(row.get, names)): row["total_tokens"] for row in rows} == expected


def test_filters_tags_and_top(ledger):
    ledger.add(events := traffic())
    rows = ledger.report(group_by=['tag:te"am.x'], where={"customer": NAMES[1], "model": "gpt-4o"})
    matching = [event for event in events if (event.customer_id, event.model) == (NAMES[1], "gpt-4o")]
    assert {row['tag:te"am.x']: row["calls"] for row in rows} == Counter(
        str(e.tags['te"am.x']).lower() for e in matching
    )
    assert ledger.report(group_by=["run"], top=2) == ledger.report(group_by=["run"])[:2]
    assert ledger.report(where={"tag:absent": "x"})[0]["calls"] == 0
    with pytest.raises(ValueError, match="cannot group or filter by"):
        ledger.report(group_by=["model; --"])


def test_it_shows_what_only_a_limiter_knows(ledger):
    held = {"reserved": {"requests": 1, "tokens": 4_000}, "wait_ms": 1_500}
    ledger.add([UsageEvent(total_tokens=100, **held), UsageEvent(status="error", http_status=429, **held)])
    (row,) = ledger.report()
    assert (row["wait_seconds"], row["rate_limited"], row["errors"]) == (3, 1, 1)
    assert (row["reserved_tokens"], row["reserved_tokens_used"]) == (4_000, 100)


def test_pruning_removes_old_events_and_their_fees_but_not_plans(ledger, ledger_address, kept, zone):
    zone("UTC")
    kept.telemetry.set_plan("a", PricingPlan(pricing_model="flat", unit_revenue_cents=3_100), at=START)
    ledger.add([*kept.events, *traffic(1_500)])
    cutoff, april = START + timedelta(16), START + timedelta(31)
    later = ledger.report(cutoff, april, group_by=["customer"])
    assert tokenweir("prune", "--before", "2026-03-17", "--ledger", ledger_address).returncode == 0
    assert ledger.report(START, april, group_by=["customer"]) == later
    assert len(list(ledger.events())) == 1 + sum(row["calls"] for row in later)
    assert sum(row["revenue_usd"] for row in later) == 15


def test_many_writers_count_each_event_once(ledger_address):
    events = traffic(300)

    def write(seed):
        with Ledger(ledger_address, create=True) as ledger:
            shuffled = random.Random(seed).sample(events, len(events))
            return sum(ledger.add(shuffled[start : start + 30]) for start in range(0, 300, 30))

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(write, range(4))) == 300
    with Ledger(ledger_address) as ledger:
        assert ledger.report()[0]["total_tokens"] == sum(event.total_tokens for event in events)


def test_a_ledger_is_copied_with_its_costs(ledger, ledger_address, tmp_path):
    (tmp_path / "prices").write_text('[models."in-house"]\ninput_mtok = 3\noutput_mtok = 3')
    with Telemetry(ledger=tmp_path / "source", prices=tmp_path / "prices") as telemetry:
        telemetry.set_plan("a", PricingPlan(pricing_model="per_unit", unit_revenue_cents=3), at=START)
        for event in traffic(50):
            telemetry.emit(event)
    printed = [tokenweir("copy", "--ledger", tmp_path / "source", "--to", ledger_address).stdout for _ in range(2)]
    assert printed == ["51 events copied.\n", "0 events copied.\n"]
    with Ledger(tmp_path / "source") as source:
        assert ledger.report(group_by=["model", "customer"]) == source.report(group_by=["model", "customer"])
        assert list(ledger.events()) == list(source.events())


def test_telemetry_delivers_straight_to_it(ledger, ledger_address):
    with Telemetry(ledger=ledger_address) as telemetry:
        telemetry.track("m", total_tokens=5, tags={"a": "\0"})
    assert ledger.report()[0]["total_tokens"] == 5


def test_a_newer_ledger_is_refused(ledger, ledger_address):
    ledger.add(traffic(1))
    if str(ledger_address).startswith("postgres"):
        with psycopg.connect(ledger_address) as connection:
            connection.execute("UPDATE tokenweir_format SET version = 99")
    else:
        with closing(sqlite3.connect(ledger_address)) as connection:
            connection.execute("PRAGMA user_version = 99")
    with Ledger(ledger_address) as newer, pytest.raises(FormatVersionError, match="format 99"):
        newer.report()


@pytest.mark.parametrize("password", ["hunter2", "hunter2%zz"])
def test_a_password_is_never_shown(tmp_path, password):
    with pytest.raises(LedgerError) as caught:
        Ledger(f"postgresql://al:{password}@/db?host={tmp_path}").report()
    assert "hunter2" not in str(caught.value)
