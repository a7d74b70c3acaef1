"""The range, filters and choices that a URL holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self
from urllib.parse import urlencode

from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.periods import Buckets, Range
from tokenweir.accounting.report import Query
from tokenweir.accounting.rows import Row
from tokenweir.accounting.selection import Selection, check_names

_CHOICES = ("range", "from", "to", "group_by", "sum_by", "timing", "by", "sort", "page", "before", "filter", "value")
_OF_ONE_LIST = ("page", "before")


@dataclass(frozen=True, slots=True)
class View:
    span: Range
    where: dict[str, str]
    parameters: dict[str, str]

    @classmethod
    def of(cls, query: Iterable[tuple[str, str]]) -> Self:
        """Raises `ValueError`, since a filter that is passed over would give everyone's figures for one customer's."""
        given: dict[str, str] = {}
        for name, value in query:
            if name.startswith("_"):  # As a client adds to get past a cache.
                continue
            check_names([] if name in _CHOICES else [name])
            if given.setdefault(name, value) != value:
                raise ValueError(f"{name!r} is given twice")
            if not value and name not in _CHOICES:
                raise ValueError(f"the filter {name!r} is empty; give it a value, or leave it out")
        name, value = given.pop("filter", ""), given.pop("value", "")
        if value:  # From the form.
            check_names([name])
            given[name] = value
        given = {name: value for name, value in given.items() if value}
        if "from" in given or "to" in given:
            today = datetime.now().date().isoformat()
            words = [given.get("from", "1971-01-01"), given.get("to", max(today, given.get("from", today)))]
            given.pop("range", None)
        else:
            words = [given.get("range", "month")]
        return cls(Range.parse(words), {name: value for name, value in given.items() if name not in _CHOICES}, given)

    @property
    def selection(self) -> Selection:
        return Selection.of(self.span.start, self.span.end, self.where)

    def url(self, changes: Mapping[str, object], path: str = "") -> str:
        """Any other change leads back to a list's first page."""
        kept = {name: value for name, value in self.parameters.items() if name not in _OF_ONE_LIST}
        merged = {name: value for name, value in {**kept, **changes}.items() if value}
        return f"{path or './'}?{urlencode(merged)}".rstrip("?")

    def report(self, ledger: Ledger, *group_by: str, **options: Any) -> list[Row]:
        return ledger.report(self.span.start, self.span.end, group_by=group_by, where=self.where, **options)

    def costs(self, ledger: Ledger, name: str, *, buckets: Buckets | None = None, top: int | None = None) -> list[Row]:
        """A report that is spared working out the monthly fees."""
        return ledger._rows(Query(self.selection, buckets, [name], top, timing=False, has_fees=False))
