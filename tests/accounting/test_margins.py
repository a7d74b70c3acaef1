import random
import re
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.support.commands import ROOT
from tokenweir import Ledger, PricingPlan

EXAMPLES = re.findall(
    r"^\| `(\w+)` \|.*\| `(.+)` \| \$([\d.]+) \|$", (ROOT / "docs/margins.md").read_text(), re.MULTILINE
)


def day(number, month=4):
    return datetime(2026, month, number, tzinfo=UTC)


def plan(pricing_model, cents):
    return PricingPlan(pricing_model=pricing_model, unit_revenue_cents=cents)


def a_month_of_work(telemetry):
    """As described in docs/margins.md."""
    for run, outcome in (("a", "resolved"), ("b", "escalated")):
        for _ in range(2):
            telemetry.track("m", total_tokens=2_500, provider_cost_cents=5, customer_id="acme", run_id=run, at=day(10))
        telemetry.resolve(run, outcome, at=day(11))
    telemetry.track("m", status="error", customer_id="acme", at=day(10))


def revenue(ledger, *span, **options):
    return [row["revenue_usd"] for row in ledger.report(*(span or (day(1), day(1, 5))), **options)]


def test_every_pricing_model_has_a_worked_example():
    assert len(EXAMPLES) == 6


@pytest.mark.parametrize(("pricing_model", "terms", "earned"), EXAMPLES)
def test_the_worked_examples(ledger, kept, pricing_model, terms, earned):
    terms = {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", terms)}
    kept.telemetry.set_plan("acme", PricingPlan(pricing_model=pricing_model, **terms), at=day(1))
    a_month_of_work(kept.telemetry)
    ledger.add(kept.events)
    (row,) = ledger.report(day(1), day(1, 5), group_by=["customer"])
    assert (row["customer"], row["calls"], row["revenue_usd"]) == ("acme", 5, Decimal(earned))
    assert row["margin_usd"] == Decimal(earned) - Decimal("0.20")
    assert sum(revenue(ledger, sum_by="day")) == Decimal(earned)


def test_changing_a_plan_does_not_rewrite_the_past(ledger, kept):
    kept.telemetry.set_plan("acme", plan("per_unit", 10), at=day(1))
    a_month_of_work(kept.telemetry)
    kept.telemetry.set_plan("acme", plan("flat", 3_000), at=day(16))
    kept.telemetry.track("m", total_tokens=1, customer_id="acme", at=day(20))
    ledger.add(kept.events)
    assert (revenue(ledger, day(1), day(16)), revenue(ledger, day(16), day(1, 5))) == ([Decimal("0.40")], [15])
    assert revenue(ledger, where={"model": "m"}) == [Decimal("0.40")]


def test_only_a_run_s_last_outcome_counts_and_it_inherits_the_run_s_owners(ledger, kept):
    for run, outcomes in {
        "a": ["resolved", "resolved"],
        "b": ["resolved", "failed"],
        "c": ["failed", "resolved"],
    }.items():
        kept.telemetry.track("m", customer_id="acme", agent_id="support", run_id=run, at=day(2))
        for number, outcome in enumerate(outcomes):
            kept.telemetry.resolve(run, outcome, revenue_unit_cents=50, at=day(3 + number))
    ledger.add(kept.events)
    assert {row["run"]: row["revenue_usd"] for row in ledger.report(group_by=["run"])} == {"a": 0.5, "b": 0, "c": 0.5}
    assert [(row["agent"], row["resolved_runs"]) for row in ledger.report(group_by=["agent"])] == [("support", 2)]


def test_tool_costs_and_idempotency_keys(ledger, kept):
    for _ in range(3):
        kept.telemetry.track(external_cost_cents=4, run_id="a", idempotency_key="a#search")
        kept.telemetry.track("m", provider_cost_cents=1, revenue_unit_cents=50, idempotency_key="a#1")
    assert ledger.add(kept.events) == 2
    (row,) = ledger.report()
    assert (row["calls"], row["cost_usd"], row["revenue_usd"], row["margin_percent"]) == (1, Decimal("0.05"), 0.5, 90)


def test_duplicates_and_any_order_give_the_same_totals(new_ledger_address, kept):
    dice, telemetry = random.Random(4), kept.telemetry
    for _ in range(25):
        customer, at = dice.choice("xy"), day(dice.randint(1, 28))
        run = f"{customer}{dice.randrange(4)}"
        telemetry.track("gpt-4o", input_tokens=dice.randrange(9_999), customer_id=customer, run_id=run, at=at)
        telemetry.resolve(run, dice.choice(["resolved", "failed"]), at=day(dice.randint(1, 28)))
        if dice.random() < 0.4:
            telemetry.set_plan(
                customer, plan(dice.choice(["per_unit", "per_resolution", "usage_based", "flat"]), 7), at=at
            )
    reports = []
    for size in (999, 1, 3, 10):
        events = kept.events + dice.sample(kept.events, 20)
        dice.shuffle(events)
        with Ledger(new_ledger_address(), create=True) as ledger:
            for start in range(0, len(events), size):
                ledger.add(events[start : start + size])
            groupings = (["customer"], ["customer", "run"], ["model"])
            reports.append([ledger.report(day(1), day(29), group_by=names, sum_by="week") for names in groupings])
    assert reports[1:] == [reports[0]] * 3
    assert sum(row["resolved_runs"] for row in reports[0][0]) > 0


def test_nonsense_is_refused_where_it_is_written(kept):
    with pytest.raises(ValueError, match="pricing_model"):
        plan("monthly", 1)
    with pytest.raises(ValueError, match="unit_revenue_cents"):
        plan("flat", float("nan"))
    with pytest.raises(ValueError, match="outcome"):
        kept.telemetry.resolve("a", "done")
    assert kept.events == []
