"""Holds this process's events until they are delivered, within caps, and never raises.

Events go to the process's own file. While that fails they go to memory, and the file is tried again.
"""

import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, takewhile
from time import monotonic

from tokenweir import _text
from tokenweir.errors import FormatVersionError
from tokenweir.telemetry import spool_file
from tokenweir.telemetry.folder import Folder
from tokenweir.telemetry.health import Health
from tokenweir.telemetry.queues import FileQueue, MemoryQueue, Row
from tokenweir.telemetry.settings import Settings

_RETRY_DISK = 5.0
_LONGEST_BLOCK = 2.0
_CHUNK = 500
_FAULTS = (sqlite3.Error, OSError, FormatVersionError)


class Spool:
    """With no `folder`, memory is all there is."""

    def __init__(self, folder: Folder | None, settings: Settings, health: Health) -> None:
        self.folder = folder
        self.last_id = 0
        self.adopted = 0
        self._settings = settings
        self._health = health
        self._memory = MemoryQueue()
        self._file = FileQueue(folder.path) if folder else None
        self._disk_back_at = 0.0
        self._lock = threading.RLock()
        self._room = threading.Condition(self._lock)

    @property
    def count(self) -> int:
        return self._memory.count + (self._file.count if self._file else 0)

    @property
    def size(self) -> int:
        return self._memory.size + (self._file.size if self._file else 0)

    @property
    def is_durable(self) -> bool:
        return self._file is not None and not self._disk_back_at

    def append(self, body: bytes) -> None:
        with self._lock:
            if self._is_full(len(body)) and not self._make_room(len(body)):
                self._health.dropped("spool_full")
                return
            self.last_id += 1
            rows = [(self.last_id, time.time(), body)]
            if not self._write(rows):
                if self._memory.count >= self._settings.queue_maxsize and not self._make_room(len(body)):
                    self._health.dropped("spool_full")
                    return
                self._memory.extend(rows)

    def peek(self, count: int, through: int) -> list[Row]:
        """The oldest events, up to the id `through`. Those past the age cap are dropped on the way."""
        oldest = time.time() - self._settings.max_spool_age_days * 86_400
        with self._lock:
            while rows := [row for row in self._front(count) if row[0] <= through]:
                expired = list(takewhile(lambda row: row[1] < oldest, rows))
                if not expired or not self.remove_through(expired[-1][0]):
                    return rows
                self._health.dropped("too_old", len(expired))
            return []

    def remove_through(self, id: int) -> bool:
        """Returns `False` if the file could not be read, so that the events will come up again."""
        with self._lock:
            self._memory.remove_through(id)
            self._room.notify_all()
            if self._file is None or not self._file.count:
                return True
            with self._guard():
                self._file.remove_through(id)
                return True
            return not self._file.count

    def add_all(self, events: Sequence[tuple[float, bytes]]) -> bool:
        """Take over events that are stored elsewhere. `False` means that their source must keep them."""
        with self._lock:
            rows = [(self.last_id + offset, *event) for offset, event in enumerate(events, 1)]
            self.last_id += len(rows)
            return self._write(rows)

    def adopt_orphans(self) -> bool:
        """Take over what dead processes left. Returns `False` if some of it has to wait for room."""
        if self.folder is None or self._file is None:
            return True
        for path in self.folder.spool_files():
            if path == self._file.path:
                continue
            try:
                if not self._adopt(spool_file.Orphan(path)):
                    return False
            except _FAULTS as error:
                if spool_file.is_damage(error):
                    spool_file.keep_damaged(path)
                    self._health.count("damaged_files")
                self._health.warn(f"orphan {type(error)}", "could not read all of %s: %s", path, error)
        return True

    def retry_set_aside(self) -> int:
        """Queue the refused events again. Raises `OSError` if they cannot be moved."""
        count = 0
        for path in self.folder.take_set_aside() if self.folder else ():
            with path.open("rb") as file:
                events = ((time.time(), line) for line in _text.lines(file) if line)
                while chunk := list(islice(events, _CHUNK)):
                    if not self.add_all(chunk):
                        raise OSError(f"the spool cannot take the events in {path}")
                    count += len(chunk)
            path.unlink()
        return count

    def release(self) -> None:
        """Leave whatever is undelivered on disk, for the next process."""
        with self._lock:
            self._disk_back_at = 0.0
            self._write([])
            if self._file:
                with suppress(*_FAULTS):
                    self._file.release()
            self._health.dropped("closed", self._memory.count)
            self._memory = MemoryQueue()

    def _adopt(self, orphan: spool_file.Orphan) -> bool:
        with orphan:
            while events := orphan.read(_CHUNK):
                if self.count and self._is_full(sum(len(body) for _, body in events)):
                    return False
                if not self.add_all(events):
                    return False
                self.adopted += len(events)
                orphan.remove_read()
        return True

    def _front(self, count: int) -> list[Row]:
        """Memory only ever holds events that are newer than those in the file."""
        if self._file and self._file.count:
            with self._guard():
                return self._file.peek(count)
        return self._memory.peek(count)

    def _write(self, rows: list[Row]) -> bool:
        if self._file is None or (self._disk_back_at and monotonic() < self._disk_back_at):
            return False
        if self._memory.count:
            rows = self._memory.peek(self._memory.count) + rows
        try:
            if rows:
                if self._file.path is None and self.folder:
                    self.folder.create()
                self._file.extend(rows)
        except _FAULTS as error:
            self._fall_back(error)
            return False
        if self._memory.count:
            self._memory = MemoryQueue()
        self._disk_back_at = 0.0
        return True

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except _FAULTS as error:
            self._fall_back(error)

    def _fall_back(self, error: Exception) -> None:
        self._disk_back_at = monotonic() + _RETRY_DISK
        self._health.warn("disk", "the spool cannot be written, so events are kept in memory for now: %s", error)
        if self._file and spool_file.is_damage(error):
            self._file.abandon()  # As an orphan, it is read as far as it can be and then kept aside.
        elif self._file and not self._file.count:
            with suppress(*_FAULTS):
                self._file.release()

    def _is_full(self, incoming: int) -> bool:
        return self.size + incoming > self._settings.max_spool_bytes

    def _make_room(self, incoming: int) -> bool:
        def has_room() -> bool:
            return not self._is_full(incoming) and self._memory.count < self._settings.queue_maxsize

        if self._settings.drop_policy == "block":
            return self._room.wait_for(has_room, _LONGEST_BLOCK)
        while self._settings.drop_policy == "drop_oldest" and not has_room():
            oldest = self._front(1) if self._is_full(incoming) else self._memory.peek(1)
            if not oldest:
                break
            if self._is_full(incoming):
                if not self.remove_through(oldest[0][0]):
                    break
            else:
                self._memory.remove_through(oldest[0][0])
            self._health.dropped("spool_full")
        return has_room()
