"""A ledger in a SQLite file."""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from tokenweir import _sqlite
from tokenweir._sqlite_file import SharedFile
from tokenweir.accounting.schema import migrations
from tokenweir.accounting.stores.protocol import APPLICATION_ID, PATIENCE, Session
from tokenweir.errors import LedgerError

_MIGRATIONS = migrations(key="INTEGER", blob="BLOB", json="TEXT", clustered="WITHOUT ROWID")
_decode_rows = msgspec.json.Decoder(list[tuple[Any, ...]]).decode
_CACHE = "PRAGMA cache_size = -16000"


class SqliteStore:
    tag = "coalesce((SELECT value FROM json_each(tags) WHERE key = ?), '')"
    field = "json_extract(CAST(body AS TEXT), '$.{}')"

    def __init__(self, path: Path, create: bool) -> None:
        self._path = path
        self._name = f"the ledger {path}"
        self._create = create
        self._file = SharedFile(path, self._name, APPLICATION_ID, _MIGRATIONS, _sqlite.SHORT_WAIT)
        self._writer = _sqlite.Database(self._open_to_write)

    @contextmanager
    def reading(self) -> Iterator[Session]:
        with self._explained():
            self._let_go_if_replaced()
            if not self._exists():
                with self.writing():
                    pass
            before = self._state_if_at_rest()
            with closing(_sqlite.Database(lambda: self._open_to_read(as_it_lies=before is not None))) as database:
                with _sqlite.patiently(database, PATIENCE, _begin_reading) as connection:
                    if not _sqlite.version_of(connection, self._name, APPLICATION_ID, _MIGRATIONS):
                        raise LedgerError(f"there is no ledger at {self._path}")
                    yield _Session(connection)
            if before and before != _state(self._path):
                raise LedgerError(f"{self._name} changed while it was read, in a folder that is read-only; try again")

    @contextmanager
    def writing(self) -> Iterator[Session]:
        with self._explained():
            self._let_go_if_replaced()
            with _sqlite.patiently(self._writer, PATIENCE, _sqlite.transaction) as connection:
                yield _Session(connection)
            if self._let_go_if_replaced():
                raise LedgerError(f"{self._name} was deleted or replaced while it was written to")

    def close(self) -> None:
        self._let_go_if_replaced()
        self._writer.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            raise LedgerError(f"cannot use {self._name}: {error}") from error

    def _exists(self) -> bool:
        """Raises if it does not, and may not be made."""
        if self._path.is_file() and self._path.stat().st_size:
            return True
        if not self._create:
            raise LedgerError(f"there is no ledger at {self._path}")
        return False

    def _open_to_write(self) -> sqlite3.Connection:
        self._exists()
        connection = self._file.connect()
        connection.execute(_CACHE)
        connection.execute("PRAGMA wal_autocheckpoint = 8000")  # Pages of totals are rewritten over and over.
        return connection

    def _let_go_if_replaced(self) -> bool:
        if not (self._writer.is_open and self._file.was_replaced()):
            return False
        with suppress(sqlite3.Error), self._writer as connection:
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # Or its log would be played into the new file.
        self._writer.close()
        return True

    def _state_if_at_rest(self) -> tuple[int, ...] | None:
        """If nobody has it open, and this user could not make the side files by which SQLite shares it."""
        real = self._path.resolve()
        may_share = os.access(real.parent, os.W_OK) and os.access(real, os.W_OK)
        return None if may_share or self._has_log() else _state(real)

    def _has_log(self) -> bool:
        return Path(f"{self._path.resolve()}-wal").exists()

    def _open_to_read(self, *, as_it_lies: bool) -> sqlite3.Connection:
        # Only "rw" removes the side files that it makes. But it would also play a log that it found into the file, and
        # the log may be that of a file which this one has replaced.
        mode = "ro&immutable=1" if as_it_lies else "ro" if self._has_log() else "rw"
        connection = _sqlite.connect(self._path, busy_seconds=_sqlite.SHORT_WAIT, create=False, mode=mode)
        connection.execute("PRAGMA query_only = ON")
        return connection


class _Session(Session):
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def execute(self, statement: str, parameters: Sequence[Any] = (), /) -> Iterable[Any]:
        return self._connection.execute(statement, parameters)

    def table(self, query: str, parameters: Sequence[Any], width: int, /) -> list[Any]:
        """As one value: Python gives up the interpreter for each row, and a busy collector is slow to return it."""
        names = ", ".join(f"c{number}" for number in range(width))
        as_json = f"CAST(json_group_array(json_array({names})) AS BLOB)"
        ((text,),) = self.execute(f"WITH found({names}) AS ({query}) SELECT {as_json} FROM found", parameters)
        return _decode_rows(text)

    def executemany(self, statement: str, rows: Iterable[Sequence[Any]], /) -> object:
        return self._connection.executemany(statement, rows)


def _state(path: Path) -> tuple[int, ...]:
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns


@contextmanager
def _begin_reading(connection: sqlite3.Connection) -> Iterator[None]:
    try:
        connection.execute("BEGIN")
        connection.execute("SELECT count(*) FROM sqlite_master")
        connection.execute(_CACHE)
        yield
    finally:
        connection.rollback()
