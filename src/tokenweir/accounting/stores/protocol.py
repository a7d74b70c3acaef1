"""What the ledger asks of a database."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

APPLICATION_ID = 0x54574C47
PATIENCE = 30.0
"""How long a writer waits for its turn."""
MOST_PARAMETERS = 900
"""SQLite before 3.32 takes 999 in a statement."""


class UnstorableError(ValueError):
    """The database refused a value, and would take others."""


class Session(Protocol):
    """Statements use `?` for parameters."""

    def execute(self, statement: str, parameters: Sequence[Any] = ..., /) -> Iterable[Any]: ...

    def executemany(self, statement: str, rows: Iterable[Sequence[Any]], /) -> object: ...

    def table(self, query: str, parameters: Sequence[Any], width: int, /) -> Iterable[Any]:
        """As `execute`, but quicker for many rows, of `width` texts and whole numbers. They come in any order."""
        return self.execute(query, parameters)


class Store(Protocol):
    tag: str
    """An expression for the value of the tag named by its one parameter."""
    field: str
    """And one for the field of an event's body that is put in its braces, or NULL."""

    def reading(self) -> AbstractContextManager[Session]:
        """Sees one moment's state throughout, changes nothing, and neither holds up a writer nor waits for one."""
        ...

    def writing(self) -> AbstractContextManager[Session]: ...

    def close(self) -> None: ...


def marks(values: Sequence[object]) -> str:
    return f"({', '.join('?' * len(values))})"


def select_in(session: Session, query: str, values: Iterable[object]) -> list[Any]:
    """`query` ends with a column, which is to be among any number of `values`."""
    every = list(values)
    shares = (every[start : start + MOST_PARAMETERS] for start in range(0, len(every), MOST_PARAMETERS))
    return [row for share in shares for row in session.execute(f"{query} IN {marks(share)}", share)]
