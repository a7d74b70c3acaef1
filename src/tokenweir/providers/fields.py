"""Reads fields from whatever a provider or its SDK returned: dicts or objects, whole or not."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any


def field(source: object, path: str) -> Any:
    """The value at a dotted path, or `None`. A camelCase name also finds its snake_case twin."""
    for name, twin in _names(path):
        if source is None:
            return None
        if type(source) is dict or isinstance(source, Mapping):
            found = source.get(name)
            source = source.get(twin) if found is None and twin else found
        else:
            found = getattr(source, name, None)
            source = getattr(source, twin, None) if found is None and twin else found
    return source


def present(source: object, paths: tuple[str, ...]) -> Iterator[Any]:
    """What is at each of `paths`, leaving out those that hold nothing."""
    # Most paths are other providers', and a dict shows that with one test.
    if source is None or (type(source) is dict and _roots(paths).isdisjoint(source)):
        return iter(())
    return (value for path in paths if (value := field(source, path)) is not None)


def as_count(value: object) -> int | None:
    if type(value) is int:
        return value if 0 <= value <= _MOST else None
    return round(value) if isinstance(value, float) and 0 <= value <= _MOST else None


def count(source: object, *paths: str) -> int | None:
    """The first of `paths` that holds a plausible count."""
    for value in present(source, paths):
        if (number := as_count(value)) is not None:
            return number
    return None


def money(source: object, *paths: str) -> Decimal | None:
    for value in present(source, paths):
        if isinstance(value, int | float | Decimal) and not isinstance(value, bool) and 0 <= float(value) <= _MOST:
            return Decimal(str(value))
    return None


def label(source: object, *paths: str) -> str | None:
    """The first of `paths` that holds an identifier. Free text is not one, as it could quote a prompt."""
    for value in present(source, paths):
        value = getattr(value, "value", value)
        if isinstance(value, str) and _IDENTIFIER.fullmatch(value):
            return value
    return None


def items(source: object, path: str) -> Sequence[Any]:
    value = source.get(path) if type(source) is dict and path.islower() and "." not in path else field(source, path)
    return value if isinstance(value, _LISTS) else ()


def total(*counts: int | None) -> int | None:
    """The sum of the counts that are known, if any is."""
    known = [count for count in counts if count is not None]
    return sum(known) if known else None


_LISTS = (list, tuple)
_MOST = 10**12
_IDENTIFIER = re.compile(r"[\w@][\w.:/@+~-]{0,255}")


@functools.cache
def _roots(paths: tuple[str, ...]) -> frozenset[str]:
    return frozenset(name for path in paths for name in _names(path)[0] if name)


@functools.cache
def _names(path: str) -> tuple[tuple[str, str], ...]:
    twins = ((name, re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", name)) for name in path.split("."))
    return tuple((name, twin if twin != name else "") for name, twin in twins)
