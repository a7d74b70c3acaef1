import asyncio
import hashlib
import hmac
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.support.fleet import config
from tests.support.sinks import Kept
from tokenweir import Telemetry, clear_context, context, set_context, set_default_context


@pytest.fixture(autouse=True)
def no_leftovers():
    yield
    set_default_context()
    clear_context()


def test_layers_merge_from_the_general_to_the_particular():
    kept = Kept(default_tags={"a": "telemetry", "b": "telemetry"})
    set_default_context(route="/default", feature="default", tags={"b": "default", "c": "default"})
    set_context(feature="set", run_id=7)
    with context(session_id="s", tags={"c": "block"}):
        kept.telemetry.track("m", run_id="call")
    clear_context()
    kept.telemetry.track("m")
    inside, after = kept.events
    assert (inside.route, inside.feature, inside.session_id, inside.run_id) == ("/default", "set", "s", "call")
    assert inside.tags == {"a": "telemetry", "b": "default", "c": "block"}
    assert (after.feature, after.session_id, after.run_id) == ("default", None, None)


async def test_context_is_captured_at_acquire_and_stays_in_its_task(local):
    kept = Kept()
    limiter = local(config(tokens=100), telemetry=kept.telemetry)

    async def acquire(customer):
        set_context(customer_id=customer)
        await asyncio.sleep(0)
        return await limiter.acquire_capacity({"tokens": 1}, "m")

    for held in await asyncio.gather(acquire("a"), acquire("b")):
        with context(customer_id="someone else"):
            await limiter.refund_capacity({"tokens": 1}, held)
    assert [event.customer_id for event in kept.events] == ["a", "b"]


@pytest.mark.parametrize(
    ("key", "digest"), [(None, hashlib.sha256(b"al@example.com")), ("k", hmac.new(b"k", b"al@example.com", "sha256"))]
)
def test_a_user_id_leaves_only_as_a_hash(sending, receiver, key, digest):
    with sending(user_id_key=key) as telemetry:
        telemetry.track("m", user_id="al@example.com")
    assert receiver.events[0]["user_id_hash"] == digest.hexdigest()
    assert b"example" not in receiver.requests[0].body


def test_odd_values_never_lose_the_event(sending, receiver):
    class Hostile:
        def __str__(self):
            raise RuntimeError

    odd = {"nan": float("nan"), "big": 10**5000, 3: Hostile(), "text": "\ud800\0" + "x" * 9999, "nested": {"a": 1}}
    with sending() as telemetry:
        telemetry.track("m", customer_id=uuid.UUID(int=1), tags=odd | {f"t{n}": n for n in range(500)})
    (event,) = receiver.events
    assert event["customer_id"].endswith("0001")
    tags = event["tags"]
    assert (len(tags), len(tags["text"]), tags["nan"], tags["nested"], tags["t1"]) == (64, 512, "nan", "<dict>", 1)


def test_track_takes_counts_or_a_response_and_refuses_nonsense():
    kept, then = Kept(), datetime(2026, 1, 2, tzinfo=UTC)
    kept.telemetry.track("m", input_tokens=3, output_tokens=4, provider_cost_cents=0.1, at=then)
    kept.telemetry.track(response={"model": "gpt-4o", "usage": {"prompt_tokens": 5, "completion_tokens": 1}})
    for bad in ({"input_tokens": -1}, {"input_tokens": 1.5}, {"external_cost_cents": float("nan")}, {"response": {}}):
        with pytest.raises(ValueError, match=r"tokens|cents|usage"):
            kept.telemetry.track("m", **bad)
    with pytest.raises(TypeError, match="prompt"):
        kept.telemetry.track("m", prompt="hello")
    first, second = kept.events
    assert (first.total_tokens, first.provider_cost_cents, first.request_started_at) == (7, Decimal("0.1"), then)
    assert (second.model, second.total_tokens) == ("gpt-4o", 6)


def test_settings_come_from_the_environment(monkeypatch, receiver, spool):
    variables = {"ENDPOINT": receiver.endpoint, "API_KEY": "k", "SPOOL_PATH": spool, "TAGS": '{"a": 1}', "DEBUG": ""}
    for name, value in variables.items():
        monkeypatch.setenv(f"TOKENWEIR_{name}", str(value))
    with Telemetry.from_env(environment="test") as telemetry:
        telemetry.track("m")
    monkeypatch.setenv("TOKENWEIR_ENABLED", "False")
    with Telemetry.from_env() as telemetry:
        telemetry.track("off")
    (event,) = receiver.events
    assert (event["tags"], event["environment"], spool.is_dir()) == ({"a": 1}, "test", True)


@pytest.mark.parametrize(
    ("name", "value"),
    [("TAGS", "[1]"), ("TAGS", "{"), ("ENABLED", "maybe"), ("QUEUE_MAXSIZE", "1.5"), ("TIMEOUT_SECONDS", "nan")],
)
def test_a_malformed_variable_is_named(monkeypatch, name, value):
    monkeypatch.setenv(f"TOKENWEIR_{name}", value)
    with pytest.raises(ValueError, match=f"TOKENWEIR_{name}"):
        Telemetry.from_env()
