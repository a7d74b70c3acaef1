"""Which events a report or a listing is about, and how to ask a database for them."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from tokenweir.accounting.facts import as_key, micros
from tokenweir.accounting.schema import DIMENSIONS, GROUPS, HIDDEN_TAGS, IN_THE_BODY, WITH_EVENTS
from tokenweir.accounting.stores import Store

FOREVER = 2**62


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if name not in GROUPS and not (str(name).startswith("tag:") and name[4:] and name.isprintable()):
            like = difflib.get_close_matches(str(name).lower().partition("_")[0], GROUPS, 1)
            hint = f"did you mean {like[0]!r}?" if like else f"use {', '.join(GROUPS)} or tag:NAME"
            raise ValueError(f"cannot group or filter by {str(name)[:80]!r}; {hint}")


@dataclass(frozen=True, slots=True)
class Selection:
    start: int
    end: int
    where: Mapping[str, str]
    """An empty value stands for the events that have none."""

    @classmethod
    def of(cls, start: datetime | None, end: datetime | None, where: Mapping[str, str] | None) -> Self:
        """Raises `ValueError`."""
        check_names(where := where or {})
        if any(not isinstance(value, str) or "\0" in value or not _encodes(value) for value in where.values()):
            raise ValueError("a filter's value must be text")
        first = -FOREVER if start is None else micros(start.astimezone())
        return cls(first, FOREVER if end is None else micros(end.astimezone()), where)

    @property
    def is_everything(self) -> bool:
        return (self.start, self.end) == (-FOREVER, FOREVER) and not self.where


class Statement:
    """Gathers the parameters of one statement. Ask for its parts in the order in which they stand."""

    def __init__(self, store: Store, renamed: Mapping[str, str] | None = None) -> None:
        self.parameters: list[object] = []
        self._store = store
        self._renamed = renamed or {}

    def column(self, name: str) -> str:
        if name in IN_THE_BODY:
            return f"coalesce({self._store.field.format(IN_THE_BODY[name])}, '')"
        if name in DIMENSIONS:
            return self._renamed.get(name, name)
        self.parameters.append(HIDDEN_TAGS.get(name, name[4:]))
        return self._store.tag

    def conditions(self, selection: Selection, at: str = "at") -> str:
        found = [f"{at} >= {selection.start:d}", f"{at} < {selection.end:d}"]
        for name, value in selection.where.items():
            values = dict.fromkeys([value, as_key(value)] if name in DIMENSIONS else [value])
            found.append(f"{self.column(name)} IN ({', '.join('?' * len(values))})")
            self.parameters += values
        if selection.where.get("run"):
            found.append("run <> ''")  # Lets SQLite use the partial index.
        return " AND ".join(found)


def facts_for(names: Iterable[str]) -> str:
    """The tables that have these groups."""
    return "ledger_facts" if IN_THE_BODY.keys().isdisjoint(names) else WITH_EVENTS


def _encodes(text: str) -> bool:
    return text.encode(errors="replace").decode() == text
