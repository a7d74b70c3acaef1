import io
import json
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from msgspec.structs import replace

from tests.support.commands import assert_usage_error, tokenweir
from tokenweir import Ledger, PricingPlan, UsageEvent
from tokenweir.accounting import export, imports
from tokenweir.telemetry.job_ids import JobIds

JANUARY, JULY = datetime(2025, 1, 1, tzinfo=UTC), datetime(2025, 7, 1, tzinfo=UTC)


def plan(kind, cents):
    its = PricingPlan(pricing_model=kind, unit_revenue_cents=cents)
    return UsageEvent(event_type="customer", customer_id="acme", plan=its, request_started_at=JANUARY)


def call(run=None, at=JANUARY, customer="acme"):
    return UsageEvent(model="gpt-4o", input_tokens=1_000, customer_id=customer, run_id=run, request_started_at=at)


def resolved(run, at=JULY):
    return UsageEvent(event_type="outcome", outcome="resolved", run_id=run, request_started_at=at)


def earned(ledger):
    rows = ledger.report(end=JULY + timedelta(1), group_by=["customer"])
    return {row["customer"]: row["revenue_usd"] for row in rows}


def test_a_copy_after_pruning_keeps_an_archive_s_fees_and_gives_a_new_ledger_none(ledger, new_ledger_address):
    ledger.add([plan("flat", 3_100), call()])
    with Ledger(new_ledger_address(), create=True) as archive, Ledger(new_ledger_address(), create=True) as fresh:
        ledger.copy_to(archive)
        ledger.prune(JULY)
        assert (ledger.copy_to(archive), ledger.copy_to(fresh)) == (0, 1)
        assert [earned(one)["acme"] for one in (archive, ledger, fresh)] == [187, 1, 1]


@pytest.fixture(params=["copy", "jsonl", "csv"])
def move(request):
    """Takes one ledger's events into another."""

    def move(source, target):
        if request.param == "copy":
            return source.copy_to(target)
        file = io.BytesIO(b"".join(getattr(export, request.param)(source._entries(), source._pruned_before())))
        return list(imports.load(target, file, is_tip=None, ignore_unknown=False))

    return move


def test_fees_go_with_their_calls_in_whatever_order_ledgers_are_merged(move, new_ledger_address):
    with ExitStack() as stack:
        live, archive, fresh, late = (stack.enter_context(Ledger(new_ledger_address(), create=True)) for _ in range(4))
        live.add([plan("flat", 3_100), call(), call(at=JULY)])
        late.add([replace(plan("per_unit", 1), customer_id="other"), call(customer="other")])
        fresh.add([UsageEvent()])
        move(live, archive)
        live.prune(JULY)
        move(live, archive)
        move(live, fresh)
        assert [earned(one)["acme"] for one in (archive, live, fresh)] == [187, 1, 1]
        move(late, live)
        assert earned(live)["acme"] == 1
        move(archive, fresh)
        assert earned(fresh)["acme"] == 187


def test_an_export_names_the_date_of_a_prune(tmp_path):
    with Ledger(tmp_path / "ledger", create=True) as ledger:
        ledger.add([plan("flat", 3_100)])
        ledger.prune(JULY)
    assert (
        json.loads(tokenweir("export", "--ledger", tmp_path / "ledger").stdout)["pruned_before"]
        == "2025-07-01T00:00:00Z"
    )


def test_pruning_keeps_whose_run_it_was_for_a_later_outcome(ledger, new_ledger_address):
    ended = [call("ended"), resolved("ended", JANUARY)]
    ledger.add([plan("per_resolution", 50), *ended, call("before"), resolved("before"), call("open"), call("open")])
    for count in (5, 0):
        assert ledger.prune(JULY) == count
    assert ledger.report()[0]["calls"] == 0
    with Ledger(new_ledger_address(), create=True) as copy:
        ledger.copy_to(copy)
        for one in (ledger, copy):
            one.add([resolved("open"), resolved("ended"), plan("per_resolution", 50)])
            assert earned(one) == {"acme": Decimal("1.00"), None: 0}
            assert len(list(one.events())) == 5


def test_nothing_is_kept_of_pruned_runs_where_there_are_no_outcomes(ledger):
    ledger.add([call("run")])
    ledger.prune(JULY)
    with ledger._store.reading() as session:
        assert list(session.execute("SELECT * FROM ledger_facts")) == []


def test_a_dry_run_and_a_future_date_change_nothing(ledger, ledger_address):
    ledger.add([plan("flat", 100), call(), call(at=JULY + timedelta(2))])
    before = ledger.report(end=JULY + timedelta(9))
    tried = tokenweir("prune", "--before", "2025-07-01", "--dry-run", "--ledger", ledger_address)
    assert tried.stdout.startswith("1 events would be deleted")
    assert_usage_error(tokenweir("prune", "--before", "2999-01-01", "--ledger", ledger_address), "in the future")
    assert ledger.report(end=JULY + timedelta(9)) == before
    assert ledger.prune(datetime.now(UTC)) == 2


def test_pruning_keeps_a_job_that_awaits_its_usage_and_a_run_that_may_yet_be_resolved(ledger):
    ids, eve = JobIds.of("openai", "batch_1"), JULY - timedelta(1)
    start = UsageEvent(event_id=ids.start, provider_sdk="openai", customer_id="acme", request_started_at=eve)
    escalated = replace(resolved("run", eve), outcome="escalated")
    ledger.add([plan("per_resolution", 50), start, call("run"), escalated])
    assert (ledger.prune(JULY, dry_run=True), ledger.prune(JULY)) == (2, 2)
    ledger.add([replace(call(at=JULY, customer=None), event_id=ids.usage, provider_sdk="openai"), resolved("run")])
    assert earned(ledger) == {"acme": Decimal("0.50")}


def test_an_exported_outcome_keeps_its_customer_and_revenue_without_its_call(ledger, ledger_address, tmp_path):
    ledger.add([plan("per_resolution", 50), call("run"), resolved("run")])
    (tmp_path / "rows").write_text(tokenweir("export", "2025-06", "2025-07", "--ledger", ledger_address).stdout)
    tokenweir("import", tmp_path / "rows", "--ledger", tmp_path / "other")
    with Ledger(tmp_path / "other") as other:
        assert earned(other) == {"acme": Decimal("0.50")}
