"""A ledger in PostgreSQL. Nothing outlasts a transaction on a connection, so a pooler may give each its own."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from tokenweir import _extras
from tokenweir.accounting.schema import migrations
from tokenweir.accounting.stores.protocol import APPLICATION_ID, PATIENCE, Session, UnstorableError
from tokenweir.accounting.stores.urls import safely, without_login
from tokenweir.errors import FormatVersionError, LedgerError

_MIGRATIONS = migrations(key="BIGINT", blob="BYTEA", json="TEXT", clustered="")
_FROZEN_SECONDS = 10
"""A writer that is silent for this long in mid-write loses its turn. It is never more than a page's work."""
_UNLESS_GIVEN = {"connect_timeout": 10, "keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}

_BEGIN_READING = "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY"
_TAKE_TURN = f"""
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '2s';
    SET LOCAL idle_in_transaction_session_timeout = '{_FROZEN_SECONDS}s';
    SELECT pg_advisory_xact_lock({APPLICATION_ID}, hashtext(current_schema()));
    SELECT pg_advisory_xact_lock({APPLICATION_ID}, hashtext(nspname)) FROM pg_namespace
    WHERE oid = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('tokenweir_format'));
    SET LOCAL lock_timeout = DEFAULT"""
"""The first lock is all that an older release takes. The second is for roles whose search paths begin differently."""
_END_FROZEN_WRITER = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND classid = {APPLICATION_ID} AND granted AND datname = current_database()
    AND objid::int = hashtext(current_schema()) AND usename = current_user AND wait_event_type = 'Client'
    AND state_change < now() - interval '{_FROZEN_SECONDS} s'"""
"""The server's own timeout does not reach one that froze in the middle of a statement."""


class PostgresStore:
    tag = "coalesce(tags::json ->> ?, '')"
    # PostgreSQL reads no field of a document that has a NUL anywhere.
    field = (
        "replace(replace(convert_from(body, 'UTF8'), repeat(chr(92), 2), chr(92) || 'u005c'), "
        "chr(92) || 'u0000', chr(92) || 'u0001')::json ->> '{}'"
    )

    def __init__(self, url: str, create: bool) -> None:
        self._psycopg = _extras.require("psycopg", "postgres")
        self._url = url
        self._name = f"the ledger {without_login(url)}"
        self._create = create
        self._idle_by_process: dict[int, list[Any]] = {}
        """A child neither uses nor closes its parent's connections."""

    def reading(self) -> AbstractContextManager[Session]:
        return self._transaction(writes=False)

    def writing(self) -> AbstractContextManager[Session]:
        return self._transaction(writes=True)

    def close(self) -> None:
        while connection := self._take_idle():
            connection.close()

    @contextmanager
    def _transaction(self, *, writes: bool) -> Iterator[Session]:
        errors = self._psycopg.errors
        try:
            connection = self._reused(writes=writes) or self._fresh(writes=writes)
            try:
                yield _session_on(connection)
                connection.execute("COMMIT")
            except BaseException:
                connection.close()
                raise
            self._idle_by_process.setdefault(os.getpid(), []).append(connection)
        except (errors.DataError, errors.ProgramLimitExceeded) as error:
            raise UnstorableError(f"the database refuses a value: {safely(error, self._url)}") from None
        except errors.Error as error:
            self.close()  # After a restart or a failover, the others are no better.
            raise LedgerError(f"cannot use {self._name}: {safely(error, self._url)}") from None

    def _take_idle(self) -> Any:
        with suppress(IndexError):
            return self._idle_by_process.get(os.getpid(), []).pop()
        return None

    def _reused(self, *, writes: bool) -> Any:
        """Unless it has been cut off since, or leads to a server that is now a standby."""
        if (connection := self._take_idle()) is None:
            return None
        try:
            self._begin(connection, writes=writes)
            if not writes or connection.execute("SHOW transaction_read_only").fetchone()[0] == "off":
                return connection
        except BaseException as error:
            connection.close()
            if isinstance(error, self._psycopg.errors.LockNotAvailable) or not isinstance(error, self._psycopg.Error):
                raise
        connection.close()
        self.close()
        return None

    def _fresh(self, *, writes: bool) -> Any:
        options = {name: value for name, value in _UNLESS_GIVEN.items() if f"{name}=" not in self._url}
        connection = self._psycopg.connect(
            self._url, autocommit=True, prepare_threshold=None, client_encoding="UTF8", **options
        )
        try:
            self._begin(connection, writes=False)  # The default may be serializable, which a standby refuses.
            found = self._version(connection)
            connection.execute("COMMIT")
            if found < len(_MIGRATIONS) and (writes or self._create):
                self._migrate(connection)
            elif not found:
                raise LedgerError(f"there is no ledger at {without_login(self._url)}")
            self._begin(connection, writes=writes)
        except BaseException:
            connection.close()
            raise
        return connection

    def _begin(self, connection: Any, *, writes: bool) -> None:
        for _ in range(int(PATIENCE / 2)):
            with suppress(self._psycopg.errors.LockNotAvailable):
                connection.execute(_TAKE_TURN if writes else _BEGIN_READING)
                return
            connection.execute("ROLLBACK")
            with suppress(self._psycopg.errors.InsufficientPrivilege):
                connection.execute(_END_FROZEN_WRITER)
        raise self._psycopg.errors.LockNotAvailable(f"another writer has held it for {PATIENCE:g} s")

    def _version(self, connection: Any) -> int:
        if connection.execute("SELECT to_regclass('tokenweir_format')").fetchone()[0] is None:
            return 0
        (found,) = connection.execute("SELECT max(version) FROM tokenweir_format").fetchone()
        if found > len(_MIGRATIONS):
            raise FormatVersionError.about(self._name, found, len(_MIGRATIONS))
        return int(found)

    def _migrate(self, connection: Any) -> None:
        self._begin(connection, writes=True)
        if steps := _MIGRATIONS[self._version(connection) :]:
            for statement in (statement for step in steps for statement in step):
                connection.execute(statement)
            # Under a publication, a table with no key cannot be updated.
            connection.execute("CREATE TABLE IF NOT EXISTS tokenweir_format (version INTEGER)")
            connection.execute(f"TRUNCATE tokenweir_format; INSERT INTO tokenweir_format VALUES ({len(_MIGRATIONS)})")
        connection.execute("COMMIT")


def _session_on(connection: Any) -> Session:
    session, encoding = _Session(connection), connection.info.parameter_status("server_encoding")
    return session if encoding in ("UTF8", "SQL_ASCII", None) else _NarrowSession(session, encoding)


class _Session(Session):
    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def execute(self, statement: str, parameters: Sequence[Any] = (), /) -> Iterable[Any]:
        cursor = self._connection.execute(statement.replace("?", "%s"), parameters)
        rows: list[Any] = cursor.fetchall() if cursor.description else []
        return rows

    def executemany(self, statement: str, rows: Iterable[Sequence[Any]], /) -> object:
        with self._connection.cursor() as cursor:
            if copying := re.fullmatch(r"INSERT INTO (\w+) VALUES \([?, ]+\)", statement):
                with cursor.copy(f"COPY {copying[1]} FROM STDIN") as copy:
                    for row in rows:
                        copy.write_row(row)
                return None
            return cursor.executemany(statement.replace("?", "%s"), list(rows))


class _NarrowSession(Session):
    """For a database in an encoding such as LATIN1. A character that it lacks is stored as `&#20013;`."""

    def __init__(self, session: Session, encoding: str) -> None:
        self._session = session
        self._codec = "ascii"
        with suppress(LookupError):
            self._codec = codecs.lookup(encoding.replace("WIN", "cp").replace("KOI8", "koi8_")).name

    def execute(self, statement: str, parameters: Sequence[Any] = (), /) -> Iterable[Any]:
        rows = self._session.execute(statement, list(map(self._escaped, parameters)))
        return [tuple(map(self._restored, row)) for row in rows]

    def executemany(self, statement: str, rows: Iterable[Sequence[Any]], /) -> object:
        return self._session.executemany(statement, (list(map(self._escaped, row)) for row in rows))

    def _escaped(self, value: Any) -> Any:
        if isinstance(value, bytes):
            return self._escaped(value.decode()).encode()
        return value.encode(self._codec, "xmlcharrefreplace").decode(self._codec) if isinstance(value, str) else value

    def _restored(self, value: Any) -> Any:
        if isinstance(value, bytes):
            return self._restored(value.decode()).encode()
        return re.sub(r"&#(\d{3,7});", self._character, value) if isinstance(value, str) else value

    def _character(self, found: re.Match[str]) -> str:
        number = int(found[1])
        is_character = number <= 0x10FFFF and not 0xD800 <= number <= 0xDFFF
        return chr(number) if is_character and self._escaped(chr(number)) == found[0] else found[0]
