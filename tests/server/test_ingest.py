import gzip
import itertools
import json
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx2
import pytest
import tokenome
import tollgate
from openai.types.chat import ChatCompletion

from tests.support import sdks
from tests.support.collector import Collector
from tests.support.commands import tokenweir
from tests.support.receiver import Server
from tests.support.servers import wait_until
from tokenweir import Ledger, PricingPlan, Telemetry

JSON = {"content-type": "application/json"}
CHAT = {"model": "m", "messages": []}
TIP = {
    "request_id": "t1",
    "timestamp": "2026-06-12T15:32:08Z",
    "tip_version": "TIP-1.0",
    "provider": "openai",
    "model": "gpt-4o",
    "cache_origin": "client",
    "status": 200,
    "tokens_in": 5_000,
    "tokens_out": 600,
    "savings_tokens": 1_800,
    "savings_cost": 0.0045,
    "savings_cache_tokens": 4_000,
    "savings_cache_cost": 0.005,
}


def event(id, **fields):
    return {"schema_version": 1, "event_id": id, "model": "gpt-4o", "input_tokens": 10} | fields


def stored(path):
    with Ledger(path) as ledger:
        return list(ledger.events())


def test_two_collectors_share_a_ledger_and_count_each_event_once(ledger_address):
    with Collector("--ledger", ledger_address) as one, Collector("--ledger", ledger_address) as other:
        with Telemetry(endpoint=one.endpoint) as telemetry:
            telemetry.set_plan("acme", PricingPlan(pricing_model="per_resolution", unit_revenue_cents=50))
            telemetry.track("gpt-4o", input_tokens=1_000_000, customer_id="acme", run_id="r")
        with Telemetry(endpoint=other.endpoint) as telemetry:
            telemetry.resolve("r", "resolved")
        receipts = [collector.post(event("a"), event("a")).json() for collector in (one, other)]
        assert [(receipt["accepted"], receipt["duplicates"]) for receipt in receipts] == [(1, 1), (0, 2)]
        (row,) = other.rows(customer="acme")
        assert (row["cost_usd"], row["revenue_usd"]) == (2.5, 0.5)


def test_bad_events_are_named_and_the_rest_stored_without_unknown_fields(collector, tmp_path):
    deep = json.loads("[" * 40 + "]" * 40)
    bad = [
        event("b", input_tokens=-1),
        7,
        {},
        event("c", model="x" * 2_000),
        event("d", model="\0"),
        event("e", tags=deep),
    ]
    bad += [
        event("f", schema_version=9),
        event("g", request_started_at="2026-01-01T00:00:00"),
        event("h", provider_cost_cents="NaN"),
    ]
    good = event("a", error_message="SECRET", prompt="SECRET", error_type="SECRET said so", tags={"x": {"y": "SECRET"}})
    receipt = collector.post(good, *bad).json()
    assert (receipt["accepted"], [found["index"] for found in receipt["rejected"]]) == (1, list(range(1, 10)))
    assert (receipt["rejected"][0]["event_id"], "input_tokens" in receipt["rejected"][0]["error"]) == ("b", True)
    assert not any(b"SECRET" in path.read_bytes() for path in tmp_path.iterdir())


def test_an_event_too_deep_for_the_parser_is_rejected_alone(collector):
    events = json.dumps({"events": [event("before["), event("deep", tags="HERE"), event("after")]})
    body = events.replace('"HERE"', '[{"]":' * 20_000 + "0" + "}]" * 20_000)
    receipt = collector.http.post("/v1/events/batch", content=body, headers=JSON).json()
    (rejection,) = receipt["rejected"]
    assert (receipt["accepted"], rejection["index"], "32 deep" in rejection["error"]) == (2, 1, True)


def test_limits_are_refused_quickly(collector):
    def status(content, **headers):
        return collector.http.post("/v1/events/batch", content=content, headers=JSON | headers).status_code

    zipped = {"content-encoding": "gzip"}
    assert status(gzip.compress(json.dumps({"events": [event("a")]}).encode()), **zipped) == 200
    assert status(gzip.compress(b" " * 50 * 2**20), **zipped) == 413
    assert status(b"not gzip", **zipped) == 400
    assert status(b" " * (8 * 2**20 + 1)) == 413
    assert status(json.dumps({"events": [{}] * 10_001})) == 413
    assert [status(body) for body in (b'{"events":' + b"[" * 10**6, b"", b"[]", b'{"events": 1}', b"\xff")] == [400] * 5
    assert collector.http.get("/health").json() == {"status": "ok"}


def test_openapi_describes_the_routes_with_no_loose_references(collector):
    reply = collector.http.get("/openapi.json")
    assert reply.json()["paths"].keys() >= {"/v1/events/batch", "/api/track", "/api/sdk/customer", "/v1/tip", "/health"}
    references = {part.partition('"')[0] for part in reply.text.split("#/components/schemas/")[1:]}
    assert {"UsageEvent"} <= references <= reply.json()["components"]["schemas"].keys()


def test_a_kill_during_ingest_loses_no_acknowledged_event(collector, tmp_path):
    acknowledged = []

    def send(name):
        with suppress(httpx2.HTTPError):
            for number in itertools.count():
                ids = [f"{name}-{number}-{n}" for n in range(50)]
                collector.post(*map(event, ids)).raise_for_status()
                acknowledged.extend(ids)

    senders = [threading.Thread(target=send, args=[name]) for name in "abc"]
    for sender in senders:
        sender.start()
    wait_until(lambda: len(acknowledged) > 2_000)
    collector.process.kill()
    for sender in senders:
        sender.join()
    events = stored(tmp_path / "ledger")
    assert set(acknowledged) <= {found.event_id for found in events}
    assert Ledger(tmp_path / "ledger").report()[0]["calls"] == len(events)


def test_the_tokenome_sdk_works_unchanged(collector, tmp_path):
    answers = [sdks.json_reply(sdks.chat_body(100, 20, prompt_tokens_details={"cached_tokens": 60}))]
    answers += [sdks.json_reply({"id": "b", "request_counts": {"total": 9, "completed": 9, "failed": 0}})]
    answers += [sdks.json_reply({"error": {"message": "SECRET"}}, 400)]
    lens = tokenome.TokenLens(api_key="dummy", endpoint=collector.endpoint, spool_path=str(tmp_path / "spool"))
    with Server(lambda _: answers.pop(0)) as provider:
        client = lens.wrap_openai(sdks.openai_client(provider.url), feature="chat")
        client.chat.completions.create(**CHAT)
        client.batches.retrieve("b")
        with suppress(Exception):
            client.chat.completions.create(**CHAT)
    lens.flush()
    lens.close()
    chat, batch, failed = wait_until(lambda: len(events := stored(tmp_path / "ledger")) == 3 and events)
    assert (chat.total_tokens, chat.cached_input_tokens, chat.feature) == (120, 60, "chat")
    assert (batch.total_tokens, failed.status, failed.error_type) == (None, "error", "BadRequestError")
    assert "SECRET" not in repr(failed)


def test_the_tollgate_sdk_works_unchanged(collector, tmp_path):
    gate = tollgate.create_tollgate_client(api_key="dummy", base_url=collector.url)
    plan = {"name": "Pro", "pricingModel": "per_resolution", "unitRevenueCents": 50}
    (plan_id,) = {gate.upsert_customer("acme", name="Acme", plan=plan)["planId"] for _ in range(2)}
    gate.upsert_customer("globex", plan_id=plan_id)
    details = {"prompt_tokens_details": {"cached_tokens": 60}, "completion_tokens_details": {"reasoning_tokens": 15}}
    gate.track(tollgate.openai_event_from(ChatCompletion(**sdks.chat_body(100, 20, **details)), "acme", run_id="r"))
    tool = {"customerId": "acme", "model": "dall-e-3", "tokensIn": 0, "externalCostCents": 4.0, "idempotencyKey": "k"}
    assert [gate.track(tool)["status"] for _ in range(2)] == ["created", "duplicate"]
    for customer in ("acme", "globex"):
        gate.resolve(run_id="r", customer_id=customer, outcome="resolved")
    acme, globex = collector.rows(group_by="customer")
    assert (acme["calls"], acme["input_tokens"], acme["output_tokens"], acme["cost_usd"]) == (1, 100, 20, 0.040375)
    assert (acme["revenue_usd"], globex["revenue_usd"]) == (0.5, 0.5)
    assert sum(found.event_type == "customer" for found in stored(tmp_path / "ledger")) == 2
    assert collector.http.post("/api/track", json={"customerId": "a", "tokensIn": -5}).status_code == 400


def test_tip_rows_keep_their_two_savings_apart(collector, tmp_path):
    assert collector.http.post("/v1/tip", json=[TIP, {"request_id": "bad"}]).json()["rejected"][0]["event_id"] == "bad"
    rows = [TIP, TIP | {"request_id": "t2", "cache_origin": "proxy"}]
    (tmp_path / "rows").write_text("\n\n".join(map(json.dumps, rows)) + "\n{cut", encoding="utf-16")
    result = tokenweir("import", tmp_path / "rows", "--ledger", tmp_path / "ledger")
    assert (result.stdout, "row 4" in result.stderr) == ("1 added, 1 already there, 1 refused.\n", True)
    (row,) = collector.rows()
    assert (row["cache_savings_tokens"], row["compression_savings_tokens"], row["cached_input_tokens"]) == (
        8_000,
        3_600,
        4_000,
    )
    assert (row["cache_savings_usd"], row["compression_savings_usd"]) == (0.01, 0.009)

    exported = tokenweir("export", "--format", "tip", "--ledger", tmp_path / "ledger").stdout
    assert [json.loads(line).items() >= row.items() for line, row in zip(exported.splitlines(), rows, strict=True)] == [
        True
    ] * 2
    (tmp_path / "rows").write_text(exported)
    tokenweir("import", tmp_path / "rows", "--ledger", tmp_path / "second")
    assert stored(tmp_path / "second") == stored(tmp_path / "ledger")


@pytest.mark.parametrize(
    "query", ["customer_id=a", "Customer=a", "customer=", "customer=a&customer=b", "filter=x&value=a"]
)
def test_a_filter_that_is_not_understood_never_gives_everyone_s_figures(collector, query):
    assert {collector.http.get(f"{path}?{query}").status_code for path in ("/", "/v1/report", "/v1/report.csv")} == {
        400
    }


def test_bodies_that_wait_for_the_ledger_are_bounded_and_the_rest_are_told_to_come_again(collector, tmp_path):
    def post(number):
        body = b'{"events":[{"event_id":"%d"}]%b}' % (number, b" " * 8_000_000)
        with suppress(httpx2.TransportError):  # The refusal may come while it is still sending.
            return collector.http.post(
                "/v1/events/batch", content=body, headers={"content-type": "application/json"}
            ).status_code
        return 503

    with ThreadPoolExecutor(12) as threads, closing(sqlite3.connect(tmp_path / "ledger")) as writer:
        writer.execute("BEGIN IMMEDIATE")
        posts = [threads.submit(post, number) for number in range(12)]
        wait_until(lambda: sum(one.done() for one in posts) >= 4)
        writer.rollback()
        statuses = [one.result() for one in posts]
    assert set(statuses) == {200, 503}
    assert (collector.rows()[0]["calls"], post(99)) == (statuses.count(200), 200)
