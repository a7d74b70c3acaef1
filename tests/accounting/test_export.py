import csv
import io
import json
import subprocess
import sys

import jsonschema
import pytest

from tests.support.commands import tokenweir
from tokenweir import Telemetry

EXPORT = sys.executable, "-m", "tokenweir", "export", "--ledger"


@pytest.fixture
def export(tmp_path):
    with Telemetry(ledger=tmp_path / "ledger") as telemetry:
        usage = {"input_tokens": 100, "output_tokens": 30, "cached_input_tokens": 60}
        telemetry.track("m", provider="openai", reasoning_tokens=10, customer_id="=1+1", tags={"a": "b,c"}, **usage)
        telemetry.track("m", usage_source="estimated", request_id="mine", feature="one\rtwo", **usage)
        telemetry.track("m", status="error", http_status=429, cached_input_tokens=0)
    return lambda format: tokenweir("export", "--ledger", tmp_path / "ledger", "--format", format).stdout


def test_csv_keeps_text_as_text_and_unknowns_empty(export):
    first, _, failed = csv.DictReader(io.StringIO(export("csv")))
    assert (first["customer_id"], first["total_tokens"], json.loads(first["tags"])) == ("'=1+1", "130", {"a": "b,c"})
    assert failed["total_tokens"] == ""


def test_tip_rows_claim_only_what_the_provider_reported(export):
    cached, estimated, failed = rows = list(map(json.loads, export("tip").splitlines()))
    assert [row["cache_origin"] for row in rows] == ["client", "unknown", "unknown"]
    assert (cached["savings_cache_tokens"], cached["visible_output_tokens"], cached["status"]) == (60, 20, 200)
    assert (estimated["total_billable_tokens"], estimated["reasoning_usage_source"]) == (None, "estimated")
    assert (failed["status"], failed["error_code"]) == (429, "error")
    assert cached["ext"]["tokenweir"]["customer_id"] == "=1+1"
    assert not any("savings_tokens" in row or row.keys() & row["ext"]["tokenweir"].keys() for row in rows)


def test_tip_rows_fit_the_published_schema(export, data):
    validator = jsonschema.Draft202012Validator(json.loads((data / "tip-telemetry-event.schema.json").read_text()))
    assert [list(validator.iter_errors(json.loads(line))) for line in export("tip").splitlines()] == [[], [], []]


@pytest.mark.parametrize("format", ["jsonl", "csv", "tip"])
def test_import_tells_by_itself_what_export_wrote(export, tmp_path, format):
    (tmp_path / "rows").write_bytes(subprocess.check_output([*EXPORT, tmp_path / "ledger", "--format", format]))
    assert tokenweir("import", tmp_path / "rows").stdout.startswith("3 added")
    assert tokenweir("export").stdout == export("jsonl")


def test_import_takes_csv_as_spreadsheets_and_pandas_save_it(tmp_path):
    text = "Usage in April\r\n\r\nEvent ID;Customer ID;input_tokens;Model\r\na;Müller;1000.0;gpt-4o\r\n;;;\r\n"
    (tmp_path / "rows").write_bytes(text.encode("utf-8-sig"))
    assert tokenweir("import", tmp_path / "rows").returncode == 0
    row = json.loads(tokenweir("export").stdout)
    assert (row["customer_id"], row["input_tokens"], row["cost_usd"]) == ("Müller", 1_000, "0.0025")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('{"event_id": "a", "customer_id": "Müller"}'.encode("cp1252"), "row 1: it is not UTF-8"),
        ("event_id;customer_id\r\na;Müller".encode("cp1252"), "row 2: it is not UTF-8"),
        (b'{"event_id": "a", "customer": "acme"}', "no field 'customer' (did you mean 'customer_id'?)"),
        (b'event_id,input_tokens\na,"1,000"', "input_tokens must be a plain number"),
        (b"event_id,model\na,b,c", "more cells than the header"),
    ],
)
def test_import_refuses_a_row_that_it_would_misread(tmp_path, text, complaint):
    (tmp_path / "rows").write_bytes(text)
    result = tokenweir("import", tmp_path / "rows")
    assert (result.returncode, result.stdout[:7]) == (1, "0 added")
    assert complaint in result.stderr
    assert tokenweir("import", tmp_path / "rows", "--ignore-unknown").returncode == ("no field" not in complaint)


def test_tip_says_what_it_leaves_out(tmp_path):
    with Telemetry(ledger=tmp_path / "ledger") as telemetry:
        telemetry.resolve("run", "resolved")
    result = tokenweir("export", "--ledger", tmp_path / "ledger", "--format", "tip")
    assert (result.stdout, "tool costs left out: 1" in result.stderr) == ("", True)
