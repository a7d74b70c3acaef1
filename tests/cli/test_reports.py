import csv
import io
import json

import pytest

from tests.support.commands import assert_usage_error, on_terminal, tokenweir
from tests.support.logs import counter, reply, thread, write
from tokenweir import Ledger, Telemetry, UsageEvent

MAY = "2026-05-01", "2026-05-31"


@pytest.fixture
def logs(home, monkeypatch):
    monkeypatch.setenv("TZ", "Pacific/Honolulu")
    write(home / ".claude/projects/p/s.jsonl", [reply("a", 10), reply("b", 40, cwd="=cmd()")])
    return write(home / ".codex/sessions/t.jsonl", [*thread("t"), counter(1, 1_000, 1_000)])


def test_logs_as_csv(logs):
    result = tokenweir("logs", *MAY, "--sum-by", 30, "--group-by", "workspace", "--provider", "claude")
    assert result.stdout.splitlines() == [
        "bucket,workspace,input_tokens,cached_input_tokens,output_tokens,reasoning_output_tokens,total_tokens",
        "2026-05-04T00:00-10:00,/work/é,110,100,5,0,115",
        "2026-05-04T00:30-10:00,'=cmd(),110,100,5,0,115",
    ]


def test_logs_as_json_with_costs_and_a_root_override(logs, tmp_path):
    moved = logs.parent.rename(tmp_path / "elsewhere")
    with (moved / logs.name).open("a") as file:
        file.write("{cut off")
    result = tokenweir(
        "logs", *MAY, "--group-by", "model", "--cost", "--format", "json", TOKEMON_CODEX_SESSIONS_ROOT=str(moved)
    )
    document = json.loads(result.stdout)
    assert list(document) == [
        "provider",
        "range",
        "start",
        "end_exclusive",
        "sum_by",
        "sum_by_minutes",
        "group_by",
        "rows",
    ]
    assert document["end_exclusive"] == "2026-06-01T00:00:00-10:00"
    assert [(row["model"], row["cost_usd"]) for row in document["rows"]] == [
        ("claude-sonnet-4-5", 0.00027),
        ("gpt-5", 0.00125),
    ]
    assert "skipped 1 unreadable lines" in result.stderr


def test_no_logs_is_an_empty_result_with_a_hint():
    result = tokenweir("logs")
    assert (result.returncode, result.stdout.count("\n")) == (0, 1)
    assert "found no logs in" in result.stderr


def test_importing_again_adds_only_what_is_new(logs, home, tmp_path):
    def imported():
        assert tokenweir("logs", "--import", "--ledger", tmp_path / "ledger").returncode == 0
        with Ledger(tmp_path / "ledger") as ledger:
            return {row["agent"]: (row["calls"], row["total_tokens"]) for row in ledger.report(group_by=["agent"])}

    assert imported() == {"codex": (1, 1_000), "claude-code": (2, 230)}
    write(home / ".claude/projects/p/s.jsonl", [reply("b", 40, output=50)])
    write(logs, [*thread("fork", 5, forked_from_id="t"), counter(5, 1_000, 1_000), counter(6, 1_007, 7)])
    assert imported() == {"codex": (2, 1_007), "claude-code": (2, 275)}


@pytest.mark.parametrize("arguments", [["logs", "--sum-by", "0"], ["logs", "fortnight"], ["report", "--where", "x"]])
def test_mistakes_exit_with_2(arguments):
    assert_usage_error(tokenweir(*arguments), arguments[-1])


def test_report_in_each_format():
    with Telemetry() as telemetry:
        telemetry.track("gpt-4o", input_tokens=1_000_000, revenue_unit_cents=400, customer_id="@acme\x1b[2J")
        telemetry.emit(UsageEvent(model="[red]own", total_tokens=100, reserved={"tokens": 4_000}))
    rows = json.loads(tokenweir("report", "today", "--format", "json").stdout)["rows"]
    assert [[row[name] for name in ("calls", "total_tokens", "cost_usd", "revenue_usd")] for row in rows] == [
        [1, 1_000_000, 2.5, 4],
        [1, 100, None, 0],
    ]
    (row,) = csv.DictReader(
        io.StringIO(tokenweir("report", "--group-by", "day,customer", "--where", "model=gpt-4o").stdout)
    )
    assert (row["customer"], row["margin_usd"], "bucket" in row) == ("'@acme\x1b[2J", "1.50", True)
    shown = on_terminal("report", "--group-by", "model,customer")
    for part in ("[red]own", "unpriced", "$2.50+", "████", "@acme?[2J", "a lower max_tokens"):
        assert part in shown
