"""Two first-in, first-out stores for encoded events: memory and a spool file.

Ids only grow, and rows leave only from the front, so "everything through this id" names a batch.
"""

import sqlite3
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from tokenweir import _sqlite
from tokenweir.telemetry import spool_file

Row = tuple[int, float, bytes]
"""An id, the time of creation, and the event."""


class MemoryQueue:
    def __init__(self) -> None:
        self._rows: deque[Row] = deque()
        self.count = 0
        self.size = 0

    def extend(self, rows: Sequence[Row]) -> None:
        self._rows.extend(rows)
        self.count += len(rows)
        self.size += sum(len(row[2]) for row in rows)

    def peek(self, count: int) -> list[Row]:
        return list(islice(self._rows, count))

    def remove_through(self, id: int) -> None:
        while self._rows and self._rows[0][0] <= id:
            self.size -= len(self._rows.popleft()[2])
            self.count -= 1


class FileQueue:
    """The file is made on first use. Methods raise `sqlite3.Error` or `OSError`."""

    def __init__(self, folder: Path) -> None:
        self.path: Path | None = None
        self.count = 0
        self.size = 0
        self._folder = folder
        self._removed_through = 0
        self._database = _sqlite.Database(self._open)

    def extend(self, rows: Sequence[Row]) -> None:
        with self._database as connection:
            if len(rows) == 1:
                connection.execute("INSERT INTO pending VALUES (?, ?, ?)", rows[0])
            else:
                with _sqlite.transaction(connection):
                    connection.executemany("INSERT INTO pending VALUES (?, ?, ?)", rows)
            self.count += len(rows)
            for row in rows:
                self.size += len(row[2])

    def peek(self, count: int) -> list[Row]:
        if not self.count:
            return []
        with self._database as connection:
            query = "SELECT * FROM pending WHERE id > ? ORDER BY id LIMIT ?"
            return connection.execute(query, (self._removed_through, count)).fetchall()

    def remove_through(self, id: int) -> None:
        with self._database as connection:
            count, size = self._measure(connection, id)
            self._removed_through = max(id, self._removed_through)
            self.count -= count
            self.size -= size
            with suppress(sqlite3.OperationalError):  # On a full disk even deleting fails; a later call will do it.
                connection.execute("DELETE FROM pending WHERE id <= ?", (id,))

    def release(self) -> None:
        """Give the file up: it is deleted if empty, and otherwise left for whoever adopts it."""
        if self.path is not None and not self.count:
            with self._database as connection:
                spool_file.remove(self.path, connection)
        self.abandon()

    def abandon(self) -> None:
        self._database.close()
        self.path, self.count, self.size = None, 0, 0

    def _measure(self, connection: sqlite3.Connection, through: int) -> tuple[int, int]:
        query = "SELECT count(*), total(length(body)) FROM pending WHERE id > ? AND id <= ?"
        count, size = connection.execute(query, (self._removed_through, through)).fetchone()
        return count, int(size)

    def _open(self) -> sqlite3.Connection:
        # The file is unlocked while the process forks, and may have been adopted in that moment.
        connection = spool_file.lock(self.path) if self.path else None
        for _ in range(5):
            if connection is not None:
                self.count, self.size = self._measure(connection, 2**62)
                return connection
            self.path = spool_file.new_path(self._folder)
            connection = spool_file.lock(self.path, create=True)
        raise OSError(f"could not create a spool file in {self._folder}")
