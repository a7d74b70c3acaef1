"""Whatever intake accepts can be stored, summed, shown, exported, imported and copied. The rest is rejected alone."""

import io
import json
import random
import sqlite3
from contextlib import closing
from datetime import datetime
from functools import partial

import msgspec
import pytest
from fastapi.testclient import TestClient

from tokenweir import Ledger, UsageEvent
from tokenweir.accounting import export, imports, intake, outside_json
from tokenweir.accounting.schema import GROUPS
from tokenweir.server.access import Access
from tokenweir.server.app import create_app
from tokenweir.server.dashboard import Live

LONG = "".join(map(chr, random.Random(1).sample(range(0x20000, 0x2A000), 1_000)))
TEXTS = [
    "a",
    "b",
    "gpt-4o",
    "o1-pro",
    "=1",
    "'=1",
    'x,"y"\r\nz',
    "\ud83d",
    "\0",
    "\\u0000",
    "%s ?",
    "NaN",
    LONG,
    LONG[:256],
    " ",
]
NUMBERS = [0, 1, 7, 10**9, 10**10, 10**12, 10**12 + 1, 10**400, -1, 0.5, 5e-324, 1e308, float("nan"), float("inf")]
MONEY = [*NUMBERS, "1e-999999999", "0.000000000000000001", "NaN"]
TIMES = [
    "1971-01-01T00:00:00+14:00",
    "2026-04-01T00:00:00.000001Z",
    "2026-04-02T10:00:00-03:30",
    "2999-12-31T23:59:59-12:00",
]
MODELS = ["usage_based", "per_seat", "per_unit", "per_resolution", "hybrid"]


def value_for(name, kind, dice):
    text, number = partial(dice.choice, TEXTS), partial(dice.choice, NUMBERS)
    special = {
        "event_type": lambda: dice.choice(["request", "tool", "outcome", "customer"]),
        "outcome": lambda: "resolved",
        "tags": lambda: {text(): dice.choice([text(), number(), [1], None])},
        "turns": lambda: [{"model": text(), "input_tokens": number()}],
        "plan": lambda: {"pricing_model": dice.choice(MODELS), "unit_revenue_cents": number(), "seats": 10**7},
    }
    if name in special:
        return special[name]()
    if name in ("reserved", "charged", "limits", "limits_left"):
        return {dice.choice(["tokens", "tokens/60", "input_tokens", text()]): number() for _ in range(2)}
    if name.endswith("_at"):
        return dice.choice([*TIMES, "2026-04-01T00:00:00", "0001-01-01T00:00:00+01:00"])
    is_number = "IntType" in repr(kind) or "FloatType" in repr(kind)
    return dice.choice(MONEY) if name.endswith("_cents") else number() if is_number else text()


def odd_events(count):
    dice, fields = random.Random(7), msgspec.inspect.type_info(UsageEvent).fields
    often = [
        each for each in fields if each.name in ("customer_id", "run_id", "model", "plan", "event_type", "outcome")
    ]
    for number in range(count):
        chosen = dice.sample(fields, 3) + dice.sample(often, 3)
        event = {"schema_version": 1, "event_id": f"e{number}", "request_started_at": dice.choice(TIMES)}
        event["input_tokens"] = dice.choice([10, 10**12])
        yield event | {each.name: value_for(each.name, each.type, dice) for each in chosen}


def figures(ledger):
    return ledger.report(end=datetime.fromisoformat("2026-06-01T00:00Z"), group_by=["customer", "model"])


def test_odd_values_in_every_field(ledger, new_ledger_address):
    client = TestClient(create_app(ledger, Access(None, None), Live()), base_url="http://127.0.0.1")
    events = list(odd_events(1_500))
    receipt = client.post(
        "/v1/events/batch", content=json.dumps({"events": events}), headers={"content-type": "application/json"}
    ).json()
    assert receipt["accepted"] + receipt["duplicates"] + len(receipt["rejected"]) == len(events)
    assert receipt["accepted"] > 200
    assert not [rejection for rejection in receipt["rejected"] if "database" in rejection["error"]]
    stored = list(ledger.events())
    assert len(stored) == receipt["accepted"]

    calls = sum(event.event_type == "request" for event in stored)
    for name in (*GROUPS, "tag:a"):
        assert sum(row["calls"] for row in ledger.report(group_by=[name], timing=True)) == calls
    for path in ("/", "/waiting", "/calls", "/v1/report.csv"):
        assert client.get(path, params={"range": "all"}).status_code == 200
    assert ledger.reprice(everything=True) == 0

    with Ledger(new_ledger_address(), create=True) as copy:
        assert (ledger.copy_to(copy), figures(copy)) == (len(stored), figures(ledger))
    for format in (export.jsonl, export.csv, export.tip):
        file = io.BytesIO(b"".join(format(ledger._entries())))
        with Ledger(new_ledger_address(), create=True) as again:
            ((receipt, _),) = imports.load(again, file, is_tip=None, ignore_unknown=False)
            assert (receipt.rejected, receipt.accepted) == ([], calls if format is export.tip else len(stored))
            assert format is export.tip or figures(again) == figures(ledger)


def test_the_quick_way_of_reading_agrees_with_the_careful_one():
    def outcome(read, text):
        try:
            return msgspec.to_builtins(read(text))
        except ValueError:
            return None

    for text in (json.dumps(event).encode() for event in odd_events(1_000)):
        careful = outcome(lambda text: intake.read_event(outside_json.parse_object(text)), text)
        assert outcome(intake.read_json, text) == careful


def test_add_stores_the_others_and_names_the_one(ledger):
    with pytest.raises(ValueError, match=r"2 events were stored, but 1 cannot be.* position 1: .*input_tokens"):
        ledger.add([UsageEvent(input_tokens=10.0), UsageEvent(input_tokens=-1), UsageEvent(customer_id="\0")])
    assert [event.input_tokens for event in ledger.events()] == [10, None]


def test_a_value_that_only_the_database_refuses_sinks_no_other(new_database):
    with Ledger(new_database()) as ledger:
        with ledger._store.writing() as session:
            session.execute("ALTER TABLE ledger_facts ALTER model TYPE varchar(3)")
        with pytest.raises(ValueError, match="4 events were stored, but 1 cannot be; the first is at position 3"):
            ledger.add(UsageEvent(model=name) for name in ("a", "b", "c", "long", "d"))


def test_what_an_older_release_stored_out_of_range_still_comes_out(tmp_path):
    with Ledger(tmp_path / "ledger", create=True) as ledger:
        ledger.add([UsageEvent(total_tokens=10**12)])
        with closing(sqlite3.connect(tmp_path / "ledger")) as old, old:
            old.execute("UPDATE ledger_events SET body = CAST(replace(body, '000000000000', '000000000001') AS BLOB)")
        assert json.loads(next(export.jsonl(ledger._entries())))["total_tokens"] == 10**12 + 1
        assert ledger.reprice(everything=True) == 0
