"""What people ask of a ledger."""

import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal, localcontext
from zoneinfo import ZoneInfo

import pytest

from tests.support import logs
from tests.support.commands import assert_usage_error, on_terminal, tokenweir
from tokenweir import Ledger, PricingPlan, UsageEvent
from tokenweir.accounting import pairs
from tokenweir.accounting.facts import dollars
from tokenweir.cli.upkeep import catch_up

APRIL = datetime(2026, 4, 1, tzinfo=UTC)
FIELDS = {"account": "account", "environment": "environment", "project": "project_id", "session": "session_id"}
FIELDS |= {"user": "user_id_hash", "status": "status", "family": "model_family"}


def subscription(customer, cents, at, **options):
    plan = PricingPlan(pricing_model="flat", unit_revenue_cents=cents, **options)
    return UsageEvent(event_type="customer", customer_id=customer, plan=plan, request_started_at=at)


def test_each_field_of_the_context_groups_and_filters(ledger):
    ledger.add(UsageEvent(total_tokens=n, **dict.fromkeys(FIELDS.values(), name)) for n, name in enumerate("aab", 1))
    for name in FIELDS:
        assert {row[name]: row["calls"] for row in ledger.report(group_by=[name])} == {"a": 2, "b": 1}
        assert ledger.report(where={name: "b"})[0]["total_tokens"] == 3
        assert [event.total_tokens for event in ledger.events(where={name: "a"})] == [1, 2]
    ledger.add([UsageEvent(session_id="\\u0000"), UsageEvent(session_id="\0")])
    assert ledger.report(where={"session": "\\u0000"})[0]["calls"] == 1
    with pytest.raises(ValueError, match="did you mean 'session'"):
        ledger.report(where={"Session_id": "a"})


def test_percentiles_are_of_the_calls_that_have_a_time(ledger):
    timed = [UsageEvent(model="a", latency_ms=n, wait_ms=n * (n > 90)) for n in range(1, 101)]
    ledger.add([*timed, UsageEvent(model="a"), UsageEvent(model="b"), UsageEvent(event_type="tool", latency_ms=10**6)])
    found = {row["model"]: list(row.values())[-4:] for row in ledger.report(group_by=["model"], timing=True)}
    assert found == {"a": [50, 95, 0, 95], "b": [None] * 4, None: [None] * 4}


def test_a_range_may_end_anywhere_in_a_busy_hour(ledger):
    names = ['["a"]', 'b"\\', "中\n"]
    times = {APRIL + timedelta(minutes=minute): names[minute // 100] for minute in range(0, 240, 4)}
    ledger.add(UsageEvent(request_started_at=at, customer_id=name) for at, name in times.items())
    for end in (APRIL + timedelta(minutes=minute) for minute in range(50, 250, 10)):
        found = {row["customer"]: row["calls"] for row in ledger.report(APRIL, end, group_by=["customer"])}
        assert found == Counter(name for at, name in times.items() if at < end)


def test_sums_by_customer_and_model_follow_every_change(ledger, monkeypatch):
    monkeypatch.setattr(pairs, "STEP_EVERY", 100)
    monkeypatch.setattr(pairs, "LONGEST_STEP", 70)
    dice = random.Random(3)

    def calls(count):
        for _ in range(count):
            names = {
                "customer_id": dice.choice("abc"),
                "model": dice.choice(["gpt-4o", "own"]),
                "run_id": dice.choice("xyz"),
            }
            yield UsageEvent(request_started_at=APRIL + timedelta(dice.uniform(0, 90)), input_tokens=9, **names)

    def check():
        for _ in range(6):
            start, end = (APRIL + timedelta(days) for days in sorted(dice.uniform(-20, 110) for _ in "ab"))
            quick = ledger.report(start, end, group_by=["customer", "model"])
            assert quick == ledger.report(start, end, group_by=["customer", "model"], where={"route": ""})
        with ledger._store.reading() as session:
            assert pairs.mark(session)
            assert pairs.are_right(session)

    plan = PricingPlan(pricing_model="per_unit", unit_revenue_cents=3)
    for change in (
        lambda: ledger.add(calls(250)),
        lambda: ledger.add([UsageEvent(event_type="customer", customer_id="a", plan=plan, request_started_at=APRIL)]),
        lambda: list(ledger._optimize()),
        lambda: ledger.prune(APRIL + timedelta(20)),
        lambda: ledger.add(calls(130)),
    ):
        change()
        check()


def test_monthly_fees_add_up_alike_by_day_by_customer_and_in_all(ledger, zone):
    zone("Asia/Kolkata")
    dice, end = random.Random(5), APRIL + timedelta(70)
    for _ in range(30):
        options = {"timezone": dice.choice(["UTC", "America/New_York"])}
        ledger.add(
            [
                subscription(
                    dice.choice("abcdefgh"),
                    dice.choice([0, 999, 7.77]),
                    APRIL + timedelta(dice.uniform(-9, 80)),
                    **options,
                )
            ]
        )
        totals = Counter()
        for by in ("day", None):
            for names in ([], ["customer"]):
                totals[sum(row["revenue_usd"] for row in ledger.report(APRIL, end, group_by=names, sum_by=by))] += 1
        assert list(totals.values()) == [4]


def test_a_plan_s_months_are_those_of_its_time_zone(ledger):
    ledger.add([subscription("acme", 9_900, APRIL - timedelta(90), timezone="America/New_York")])
    march, april = (datetime(2026, month, 1, tzinfo=ZoneInfo("America/New_York")) for month in (3, 4))
    assert ledger.report(march, april)[0]["revenue_usd"] == Decimal(99)
    with pytest.raises(ValueError, match="timezone must be a name"):
        subscription("acme", 1, APRIL, timezone="Mars")


@pytest.fixture
def some(tmp_path):
    with Ledger(tmp_path / "ledger", create=True) as ledger:
        ledger.add([subscription("中", 3_000, APRIL)])
        for days, customer in ((-9, "中"), (9, "中"), (9, "b")):
            at = APRIL + timedelta(days)
            ledger.add(
                [
                    UsageEvent(
                        model="gpt-4o", input_tokens=999, customer_id=customer, request_started_at=at, latency_ms=1_500
                    )
                ]
            )
    return "--ledger", tmp_path / "ledger"


def test_a_report_by_model_explains_revenue_that_has_none(some):
    shown = on_terminal("report", "2026-04", "--timing", *some)
    assert "The revenue under (none) includes monthly fees" in shown
    assert "1.5 s" in shown
    assert json.loads(tokenweir("report", "--format", "JSON", "--group-by", "Customer", *some).stdout)["notes"] == []


def test_a_table_is_written_in_a_windows_code_page(some):
    shown = tokenweir("report", "--format", "table", "--group-by", "customer", *some, PYTHONIOENCODING="cp1252").stdout
    assert ("\\u4e2d" in shown, "######" in shown) == (True, True)


def test_export_takes_a_range_and_filters(some):
    (line,) = tokenweir("export", "2026-04", "--where", "customer=中", *some).stdout.splitlines()
    assert json.loads(line)["request_started_at"].startswith("2026-04-10")
    assert_usage_error(tokenweir("export", "--where", "client=b", *some), "cannot group or filter by 'client'")
    assert_usage_error(tokenweir("report", "--group-by", "day,hour", *some), "one period")
    assert "takes the events that have none" in tokenweir("export", "--where", "customer=", *some).stderr


@pytest.mark.parametrize("command", [[], ["report"], ["budget"], ["run"]])
def test_help_has_a_short_flag(command):
    assert tokenweir(*command, "-h").stdout.lower().startswith("usage")


def test_logs_show_cost_on_a_terminal_and_group_by_session(home):
    logs.write(home / ".claude/projects/p/s.jsonl", [logs.reply("a", session="first", input_tokens=10**5)])
    shown = on_terminal("logs", "ALL", "--group-by", "session")
    assert ("first" in shown, "$0.30" in shown) == (True, True)
    assert "cost" not in tokenweir("logs", "all").stdout


def test_optimize_shows_progress_and_goes_on_where_it_was_cut_off(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pairs, "LONGEST_STEP", 25)
    with Ledger(tmp_path / "ledger", create=True) as ledger:
        ledger.add(UsageEvent(model="m", customer_id="c") for _ in range(100))
        assert next(ledger._optimize()) == 75
        catch_up(ledger)
        assert (ledger._unsummed(), ledger.report(group_by=["customer", "model"])[0]["calls"]) == (0, 100)
    assert [line.split()[4] for line in capsys.readouterr().err.splitlines()] == ["33%", "67%", "100%"]


@pytest.mark.parametrize(
    ("picos", "written"),
    [
        (0, "0.00"),
        (10**14, "100.00"),
        (-25 * 10**11, "-2.50"),
        (1, "0.000000000001"),
        (10**32 + 1, f"{10**20}.000000000001"),
    ],
)
def test_money_has_whole_cents_and_no_other_trailing_zeros(picos, written):
    with localcontext(prec=3):
        assert f"{dollars(picos):f}" == written
