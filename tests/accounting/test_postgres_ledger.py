"""PostgreSQL as it is run."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest

from tests.support.commands import assert_usage_error, python, tokenweir
from tests.support.postgres import postgres as postgres_server
from tests.support.postgres import standby_of
from tokenweir import Ledger, LedgerError, UsageEvent
from tokenweir.accounting.stores import postgres
from tokenweir.accounting.stores.urls import without_login


def sql(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement.replace("THIS", connection.info.dbname))
        return cursor.fetchall() if cursor.description else None


@pytest.mark.parametrize(
    ("encoding", "setting"),
    [
        ("UTF8", "ALTER DATABASE THIS SET default_transaction_isolation = 'serializable'"),
        ("UTF8", "CREATE PUBLICATION everything FOR ALL TABLES"),
        ("UTF8", "CREATE SCHEMA billing; ALTER DATABASE THIS SET search_path = billing"),
        ("SQL_ASCII", "SELECT 1"),
        ("WIN1252", "SELECT 1"),
    ],
)
def test_two_writers_store_each_event_once_whatever_the_database_s_settings(new_database, encoding, setting):
    sql(url := new_database(encoding), setting)
    events = [UsageEvent(customer_id="Müller 中", session_id="€😀", tags={"é": "中"}) for _ in range(10)]

    def write(_):
        with Ledger(url) as ledger:
            return sum(ledger.add([event]) for event in events)

    with ThreadPoolExecutor() as threads, Ledger(url) as ledger:
        assert sum(threads.map(write, "ab")) == 10
        (row,) = ledger.report(group_by=["session", "tag:é"], where={"customer": "Müller 中"})
        assert (row["session"], row["tag:é"], row["calls"], list(ledger.events())) == ("€😀", "中", 10, events)


def test_a_reader_makes_no_tables(new_database):
    url = new_database()
    for command in (["report"], ["reprice"], ["prune", "--before", "2020-01-01"]):
        assert_usage_error(tokenweir(*command, "--ledger", url), "there is no ledger")
    assert sql(url, "SELECT * FROM pg_tables WHERE schemaname = 'public'") == []


def test_nothing_outlasts_a_transaction_so_a_pooler_can_stand_between(new_database):
    with Ledger(new_database()) as ledger:
        for _ in range(8):
            ledger.add([UsageEvent()])
        with ledger._store.reading() as session:
            for left in (
                "pg_prepared_statements",
                "pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()",
                "pg_settings WHERE source = 'session' AND NOT starts_with(name, 'transaction')",
            ):
                assert list(session.execute(f"SELECT * FROM {left}")) == []


def test_the_next_write_works_after_a_disconnection_or_a_time_as_a_standby(new_database):
    url = new_database()
    cut_off = (
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'THIS' AND pid <> pg_backend_pid()"
    )
    with Ledger(url) as ledger:
        ledger.add([UsageEvent()])
        sql(url, cut_off)
        assert ledger.add([UsageEvent()]) == 1
        sql(url, f"ALTER DATABASE THIS SET default_transaction_read_only = on; {cut_off}")
        assert ledger.report()[0]["calls"] == 2
        sql(url, "BEGIN READ WRITE; ALTER DATABASE THIS RESET ALL; COMMIT")
        assert ledger.add([UsageEvent()]) == 1


def test_a_standby_gives_reports_and_a_writer_follows_its_promotion():
    with ExitStack() as servers, ExitStack() as primary:
        url = primary.enter_context(postgres_server())()
        sql(url, "ALTER DATABASE THIS SET default_transaction_isolation = 'serializable'")
        with Ledger(url) as ledger:
            ledger.add([first := UsageEvent()])
        standby = servers.enter_context(standby_of(url))
        with Ledger(standby) as ledger:
            assert ledger.report()[0]["calls"] == 1
        with Ledger(f"{url},{standby.partition('host=')[2]}&target_session_attrs=read-write") as ledger:
            assert ledger.add([first]) == 0
            primary.close()
            with pytest.raises(LedgerError):
                ledger.add([second := UsageEvent()])
            with psycopg.connect(standby, options="-c default_transaction_isolation=read\\ committed") as connection:
                connection.execute("SELECT pg_promote()")
            assert (ledger.add([first, second]), ledger.report()[0]["calls"]) == (1, 2)


def test_a_writer_that_froze_in_mid_statement_stops_no_reader_and_loses_its_turn(new_database, monkeypatch):
    monkeypatch.setattr(postgres, "_END_FROZEN_WRITER", postgres._END_FROZEN_WRITER.replace("'10 s'", "'1 s'"))
    url, frozen, thawed = new_database(), threading.Event(), threading.Event()

    def rows():
        frozen.set()
        thawed.wait(30)
        yield (1,)

    def freeze():
        with Ledger(url) as ledger, ledger._store.writing() as session:
            session.executemany("INSERT INTO ledger_prunings VALUES (?)", rows())

    with ThreadPoolExecutor() as threads, Ledger(url) as ledger:
        writer = threads.submit(freeze)
        frozen.wait(30)
        assert (ledger.report()[0]["calls"], ledger.add([UsageEvent()])) == (0, 1)
        thawed.set()
        assert isinstance(writer.exception(), LedgerError)


def test_a_forked_child_has_connections_of_its_own(new_database):
    program = """
        import os, sys
        from tokenweir import Ledger, UsageEvent
        ledger = Ledger(sys.argv[1])
        ledger.add([UsageEvent()])
        for _ in range(3):
            if not os.fork():
                stored = sum(ledger.add([UsageEvent()]) for _ in range(10))
                ledger.close()
                sys.exit(stored != 10)
        print([os.wait()[1] for _ in range(3)], ledger.report()[0]["calls"])
    """
    assert python(program, new_database()) == "[0, 0, 0] 31\n"


@pytest.mark.parametrize(
    "login",
    [
        *(
            f"al:{secret}@127.0.0.1:1/db"
            for secret in ("s3cret", "s3cret/x", "x/s3cret", "x@s3cret", "x?s3cret", "s3cret%zz")
        ),
        *(
            f"127.0.0.1:1/db?user=al@example&password={secret}"
            for secret in ("s3cret", "x@s3cret", "x&s3cret", "x s3cret")
        ),
    ],
)
def test_no_form_of_url_shows_its_password(login, monkeypatch):
    def refuse(url, **_):
        """With what libpq makes of the URL, so that no part of a password is looked up as a host."""
        parts = psycopg.conninfo.conninfo_to_dict(url)
        raise psycopg.OperationalError(f"cannot reach {parts.get('host')}:{parts.get('port')}/{parts.get('dbname')}")

    monkeypatch.setattr(psycopg, "connect", refuse)
    assert without_login(f"postgresql://{login}") == "postgresql://127.0.0.1:1/db"
    with pytest.raises(LedgerError) as caught:
        Ledger(f"postgresql://{login}").report()
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    "address", ["host=db password=s3cret", "al:s3cret@db/usage", Path("postgresql://al:s3cret@db")]
)
def test_half_a_url_does_not_become_a_file_s_name(address):
    with pytest.raises(ValueError, match="postgresql://") as caught:
        Ledger(address, create=True)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    "arguments",
    [
        ["import", "postgresql://al:S3cret@127.0.0.1:1/db"],
        ["copy", "postgresql://al:S3cret@127.0.0.1:1/db", "--to", "other"],
        ["report", f"postgresql://al:S3cret{'x' * 80}@127.0.0.1:1/db"],
        ["report", "postgresql://127.0.0.1:1/db?user=al&password=S3cret"],
    ],
)
def test_a_url_in_the_wrong_place_does_not_show_its_password(arguments):
    assert_usage_error(result := tokenweir(*arguments), "***")
    assert "s3cret" not in result.stderr.lower()
