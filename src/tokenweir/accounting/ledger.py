"""The ledger: every event, once, in a SQLite file."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from tokenweir import _sqlite
from tokenweir.errors import LedgerError
from tokenweir.telemetry.event import UsageEvent, decode_event, encode_event

_APPLICATION_ID = 0x54574C47
_MIGRATIONS = (("CREATE TABLE events (seq INTEGER PRIMARY KEY, event_id TEXT NOT NULL UNIQUE, body BLOB NOT NULL)",),)
_PAGE = 1_000


class Ledger:
    """Raises `LedgerError` if the file is unusable, and `FormatVersionError` if it is too new."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool = False) -> None:
        self._path = Path(path)
        self._create = create
        self._database = _sqlite.Database(self._open)

    def add(self, events: Iterable[UsageEvent]) -> int:
        """Store the events that are new, all or none, and return how many those were."""
        rows = [(event.event_id, encode_event(event)) for event in events]
        with self._connection() as connection, _sqlite.transaction(connection):
            return connection.executemany("INSERT OR IGNORE INTO events VALUES (NULL, ?, ?)", rows).rowcount

    def events(self) -> Iterator[UsageEvent]:
        """In order of arrival."""
        last = 0
        while True:
            with self._connection() as connection:
                rows = connection.execute(
                    "SELECT seq, body FROM events WHERE seq > ? ORDER BY seq LIMIT ?", (last, _PAGE)
                ).fetchall()
            if not rows:
                return
            last = rows[-1][0]
            yield from (decode_event(body) for _, body in rows)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database as connection:
                yield connection
        except (sqlite3.Error, OSError) as error:
            raise LedgerError(f"cannot use the ledger {self._path}: {error}") from error

    def _open(self) -> sqlite3.Connection:
        if not self._create and not self._path.exists():
            raise LedgerError(f"there is no ledger at {self._path}")
        connection = _sqlite.connect(self._path, busy_seconds=10, create=self._create)
        _sqlite.prepare(connection, f"the ledger {self._path}", _APPLICATION_ID, _MIGRATIONS)
        return connection
