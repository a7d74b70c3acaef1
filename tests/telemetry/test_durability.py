import sqlite3
import time
from contextlib import closing

import pytest

from tests.support import chaos
from tests.support.commands import python
from tests.support.receiver import Receiver
from tests.support.servers import wait_until
from tokenweir import Ledger, Telemetry

KILLED = """
    import os, sys, tokenweir
    telemetry = tokenweir.Telemetry(endpoint=sys.argv[1], spool_dir=sys.argv[2])
    for model in "abc":
        telemetry.track(model)
    os.kill(os.getpid(), 9)
"""


def leave_behind(sending, receiver, spool, count):
    receiver.verdict = lambda events: 401
    telemetry = sending()
    for number in range(count):
        telemetry.track(str(number))
    telemetry.close()
    receiver.verdict = lambda events: 200
    (path,) = spool.glob("*/*.spool")
    return path


def test_events_survive_a_kill_and_go_only_to_their_own_destination(sending, receiver, spool):
    python(KILLED, receiver.endpoint, spool, expect=-9)
    assert all(path.stat().st_mode & 0o077 == 0 for path in [spool, *spool.rglob("*")])
    with Receiver() as other:
        assert sending(endpoint=other.endpoint).flush()
        assert other.requests == []
    sending()
    wait_until(lambda: receiver.models == ["a", "b", "c"])


def test_every_acknowledged_event_arrives_despite_kills_and_a_bad_receiver(spool):
    acknowledged, arrived, kills = chaos.run(2_000, spool, longest_life=300)
    by_id = {event["event_id"]: event["reservation_id"] for event in arrived}
    assert set(acknowledged) <= set(by_id.values())
    assert len(by_id) == len(set(by_id.values())) <= len(acknowledged) + kills
    assert list(spool.glob("*/*.spool")) == []


def test_a_live_spool_is_not_adopted(sending, receiver):
    sending(flush_interval_seconds=1000).track("mine")
    assert sending().flush()
    assert receiver.events == []


def test_forked_children_and_their_parent_lose_nothing(tmp_path, spool):
    source = """
        import multiprocessing, os, sys, tokenweir
        telemetry = tokenweir.Telemetry(ledger=sys.argv[1], spool_dir=sys.argv[2], flush_interval_seconds=0.01)

        def emit(ending):
            for _ in range(50):
                telemetry.track("m")
            ending()

        for ending in (lambda: os._exit(0), lambda: os.kill(os.getpid(), 9), sys.exit, lambda: None):
            emit(lambda: None)
            child = multiprocessing.get_context("fork").Process(target=emit, args=[ending])
            child.start()
            emit(child.join)
        assert telemetry.close(30)
    """
    python(source, tmp_path / "ledger", spool)
    with Ledger(tmp_path / "ledger") as ledger:
        assert len(list(ledger.events())) == 600


@pytest.mark.parametrize("durability", ["durable_local", "best_effort"])
@pytest.mark.parametrize(("policy", "kept"), [("drop_oldest", "99"), ("drop_newest", "0")])
def test_a_full_spool_drops_by_policy_and_counts(sending, receiver, spool, caplog, durability, policy, kept):
    receiver.verdict = lambda events: 401
    caps = {"max_spool_bytes": 2_000} if durability == "durable_local" else {"queue_maxsize": 9}
    telemetry = sending(durability=durability, drop_policy=policy, **caps)
    for number in range(100):
        telemetry.track(str(number))
    stats = telemetry.stats()
    assert (stats["pending"], stats["dropped_by_reason"]) == (9, {"spool_full": 91})
    assert caplog.text.count("being dropped") == 1
    assert not telemetry.flush()
    receiver.verdict = lambda events: 200
    assert telemetry.flush()
    assert kept in receiver.models
    assert spool.exists() == (durability == "durable_local")


def test_the_block_policy_waits_for_room(sending, receiver):
    telemetry = sending(drop_policy="block", max_spool_bytes=2_000)
    telemetry.track("warm-up")
    telemetry.flush()
    for number in range(100):
        telemetry.track(str(number))
    assert telemetry.flush()
    assert len(receiver.events) == 101


def test_events_past_the_age_cap_are_dropped(sending, receiver, spool):
    leave_behind(sending, receiver, spool, 3)
    time.sleep(0.05)
    telemetry = sending(max_spool_age_days=0.01 / 86_400)
    assert not telemetry.flush()
    assert (receiver.events, telemetry.stats()["dropped_by_reason"]) == ([], {"too_old": 3})


def test_a_spool_that_cannot_be_made_falls_back_to_memory(sending, receiver, spool, caplog):
    spool.write_text("a file is in the way")
    telemetry = sending()
    telemetry.track("m")
    assert not telemetry.stats()["durable"]
    assert telemetry.flush()
    assert receiver.models == ["m"]
    assert "kept in memory" in caplog.text


def test_a_full_disk_falls_back_to_memory_and_loses_nothing(receiver, spool):
    source = """
        import resource, signal, sys, tokenweir
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        telemetry = tokenweir.Telemetry(endpoint=sys.argv[1], spool_dir=sys.argv[2])
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
        for number in range(300):
            telemetry.track(str(number))
        print(telemetry.stats()["durable"], telemetry.close(30))
    """
    assert python(source, receiver.endpoint, spool).split() == ["False", "True"]
    assert set(receiver.models) == {str(number) for number in range(300)}


def test_a_damaged_file_is_read_as_far_as_it_goes_and_kept(sending, receiver, spool):
    path = leave_behind(sending, receiver, spool, 99)
    with path.open("r+b") as file:
        file.seek(-4096, 2)
        file.write(b"\xff" * 4096)
    path.with_name("other.spool").write_text("not a database, " * 100)
    telemetry = sending()
    telemetry.track("new")
    telemetry.close()
    assert 60 < len(set(receiver.models)) < 100
    assert "new" in receiver.models
    assert (telemetry.stats()["damaged_files"], len(list(spool.glob("*/*.damaged")))) == (2, 2)


def test_a_newer_spool_is_left_alone(sending, receiver, spool, caplog):
    path = leave_behind(sending, receiver, spool, 3)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")
    sending().flush()
    assert (receiver.events, path.exists()) == ([], True)
    assert "upgrade tokenweir" in caplog.text


def test_an_unusable_ledger_keeps_the_events_waiting(tmp_path, spool):
    (tmp_path / "ledger").write_text("not a database, " * 100)
    telemetry = Telemetry(ledger=tmp_path / "ledger", spool_dir=spool)
    telemetry.track("m")
    assert not telemetry.flush(0.2)
    (tmp_path / "ledger").unlink()
    assert telemetry.close()


def test_an_event_after_closing_waits_for_the_next_process(sending, receiver):
    telemetry = sending()
    telemetry.close()
    telemetry.track("late")
    assert sending().flush()
    assert receiver.models == ["late"]
