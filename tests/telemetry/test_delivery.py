import email.utils
import json
import threading
import time

import pytest

from tests.support.commands import assert_usage_error, python, tokenweir
from tests.support.receiver import Receiver
from tests.support.servers import wait_until
from tokenweir import Ledger, Telemetry


def track(telemetry, *models, **fields):
    for model in models:
        telemetry.track(str(model), input_tokens=1, **fields)


def test_events_are_posted_in_bounded_envelopes_with_the_key(sending, receiver):
    telemetry = sending(api_key="secret\n", project_id="p", environment="prod")
    track(telemetry, *range(250))
    track(telemetry, *range(250, 280), tags={f"tag{n}": "é" * 500 for n in range(20)})
    assert telemetry.close()
    assert receiver.models == [str(number) for number in range(280)]
    for request in receiver.requests:
        assert (request.path, request.headers["authorization"]) == ("/v1/events/batch", "Bearer secret")
        assert request.json().keys() == {"batch_id", "sdk", "events"}
        assert len(request.json()["events"]) <= 100
        assert len(request.body) <= 256 * 1024
    assert receiver.events[0].items() >= {"schema_version": 1, "project_id": "p", "environment": "prod"}.items()


@pytest.mark.parametrize(("count", "interval"), [(1, 0.05), (100, 1000)])
def test_the_timer_or_a_full_batch_sends_without_a_flush(sending, receiver, count, interval):
    track(sending(flush_interval_seconds=interval), *range(count))
    assert wait_until(lambda: len(receiver.events) == count)


def test_failures_are_retried(sending, receiver):
    answers = iter([500, 503, 404, 408])
    receiver.verdict = lambda events: next(answers, 200)
    telemetry = sending()
    track(telemetry, "m")
    assert telemetry.flush(30)
    assert (receiver.models, telemetry.stats()["failed_deliveries"]) == (["m"], 4)


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_obeyed_even_by_a_flush(sending, receiver, as_date):
    times = []

    def verdict(events):
        times.append(time.time())
        wait = email.utils.formatdate(times[0] + 2, usegmt=True) if as_date else "1"
        return 200 if len(times) > 1 else (429, {"retry-after": wait}, b"")

    receiver.verdict = verdict
    telemetry = sending()
    track(telemetry, "m")
    assert telemetry.flush(30)
    assert times[1] - times[0] >= 0.99


def test_a_batch_that_is_too_large_is_split(sending, receiver):
    receiver.verdict = lambda events: 413 if len(events) > 7 else 200
    telemetry = sending()
    track(telemetry, *range(50))
    assert telemetry.flush()
    assert receiver.models == [str(number) for number in range(50)]


def test_a_bad_event_is_set_aside_and_can_be_retried(sending, receiver, spool):
    receiver.verdict = lambda events: 400 if any(event["model"] == "bad" for event in events) else 200
    telemetry = sending()
    track(telemetry, "a", "b", "bad", "c")
    assert not telemetry.close()
    assert (receiver.models, telemetry.stats()["set_aside"]) == (["a", "b", "c"], 1)

    retry = "flush", "--spool-dir", spool, "--endpoint", receiver.endpoint, "--retry-set-aside"
    assert "0 delivered, 0 waiting, 1 set aside" in tokenweir(*retry).stdout
    (kept,) = spool.glob("*/set-aside.jsonl")
    kept.write_text(kept.read_text().replace("bad", "mended"), encoding="utf-16", newline="\r\n")
    assert tokenweir(*retry).returncode == 0
    assert receiver.models == ["a", "b", "c", "mended"]


def test_events_that_a_receipt_names_are_set_aside(sending, receiver, spool):
    receiver.verdict = lambda events: (200, {}, b'{"rejected": [{"index": 1}, {"index": 99}]}')
    telemetry = sending()
    track(telemetry, "a", "b")
    assert not telemetry.flush()
    assert json.loads(next(spool.glob("*/set-aside.jsonl")).read_text())["model"] == "b"


@pytest.mark.parametrize("status", [401, 403])
def test_a_refused_key_warns_once_and_loses_nothing(sending, receiver, caplog, status):
    receiver.verdict = lambda events: 200 if receiver.requests[-1].headers["authorization"] == "Bearer new" else status
    telemetry = sending(api_key="old-key")
    track(telemetry, "a", "b")
    assert [telemetry.flush(), telemetry.flush(), telemetry.close()] == [False] * 3
    assert len([record for record in caplog.records if record.levelname == "WARNING"]) == 1
    assert "old-key" not in caplog.text + str(telemetry.stats())
    assert sending(api_key="new").flush()
    assert receiver.models == ["a", "b"]


def test_redirects_are_followed_only_within_the_origin(sending, receiver):
    with Receiver() as elsewhere:
        receiver.verdict = lambda events: (307, {"location": elsewhere.endpoint}, b"")
        telemetry = sending(api_key="secret")
        track(telemetry, "m")
        assert not telemetry.flush(0.3)
        assert elsewhere.requests == []
    receiver.verdict = lambda events: 200 if receiver.requests[-1].path == "/new" else (308, {"location": "/new"}, b"")
    assert telemetry.flush()


async def test_flush_and_close_give_up_on_a_stalled_receiver(sending, receiver):
    release = threading.Event()
    receiver.verdict = lambda events: release.wait() and 500
    telemetry = sending(timeout_seconds=1000)
    track(telemetry, "m")
    assert [await telemetry.aflush(0.1), await telemetry.aclose(0.1)] == [False, False]
    receiver.verdict = lambda events: 200
    assert await sending().aflush()
    assert receiver.models == ["m"]
    release.set()


def test_exit_flushes_and_does_not_hang(receiver, spool):
    source = """
        import sys, tokenweir
        tokenweir.Telemetry(endpoint=sys.argv[1], spool_dir=sys.argv[2], timeout_seconds=1000).track(sys.argv[3])
    """
    release = threading.Event()
    receiver.verdict = lambda events: release.wait() and 500
    python(source, receiver.endpoint, spool, "first")
    assert "name it in full" in tokenweir("flush", "--spool-dir", spool).stderr
    receiver.verdict = lambda events: 200
    release.set()
    python(source, receiver.endpoint, spool, "second")
    assert tokenweir("flush", "--spool-dir", spool, "--endpoint", receiver.endpoint).returncode == 0
    assert set(receiver.models) == {"first", "second"}


def test_the_command_finds_what_waits_for_any_ledger(tmp_path):
    python("import os, sys, tokenweir; tokenweir.Telemetry(ledger=sys.argv[1]).track('m'); os._exit(0)", tmp_path / "l")
    assert "1 delivered, 0 waiting" in tokenweir("flush").stdout
    assert tokenweir("flush").stdout == "Nothing is waiting.\n"
    with Ledger(tmp_path / "l") as ledger:
        assert [event.model for event in ledger.events()] == ["m"]
    assert_usage_error(tokenweir("flush", "--spool-dir", tmp_path / "absent"), "no spool folder")


@pytest.mark.parametrize(
    "options",
    [
        {"endpoint": "collector:8000"},
        {"endpoint": "https://al:hunter2@127.0.0.1/"},
        {"api_key": "hunter2"},
        {"api_key": "hunter2\r\nx: y", "endpoint": "http://127.0.0.1/"},
        {"ledger": "a", "endpoint": "http://127.0.0.1/"},
        {"durability": "agent"},
        {"max_spool_bytes": 0},
    ],
)
def test_a_bad_option_is_refused_without_repeating_a_secret(options):
    with pytest.raises(ValueError, match=next(iter(options))) as caught:
        Telemetry(**options)
    assert "hunter2" not in str(caught.value)
