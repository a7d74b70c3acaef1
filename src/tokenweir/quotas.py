"""Quotas: how much of a metric may be used per window."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from tokenweir import _checks

_LONGEST_WINDOW = 10 * 366 * 86_400


class SecondsIn(IntEnum):
    """Common values of `per_seconds`."""

    MINUTE = 60
    HOUR = 3_600
    DAY = 86_400


@dataclass(frozen=True, slots=True, kw_only=True)
class Quota:
    """At most `limit` of `metric` per `per_seconds`, refilled continuously.

    Raises `ValueError` unless `limit` is positive and finite and `per_seconds` a whole number.
    """

    metric: str
    limit: float
    per_seconds: int = 60

    def __post_init__(self) -> None:
        object.__setattr__(self, "metric", _checks.name(self.metric, "a quota's metric"))
        object.__setattr__(self, "limit", _checks.positive(self.limit, f"the limit for {self.metric!r}"))
        object.__setattr__(self, "per_seconds", _checks.whole(self.per_seconds, "per_seconds"))
        if self.per_seconds > _LONGEST_WINDOW:
            raise ValueError(f"per_seconds must be at most ten years, not {self.per_seconds}")


class UsageQuotas:
    """The quotas of one model family. A request must fit all of them.

    Raises `ValueError` if there are none, or two for the same metric and window.
    """

    __slots__ = ("_quotas",)

    def __init__(self, quotas: Iterable[Quota], /) -> None:
        found: dict[tuple[str, int], Quota] = {}
        for quota in quotas:
            if not isinstance(quota, Quota):
                raise ValueError(f"UsageQuotas takes Quota objects, not {type(quota).__name__}")
            key = quota.metric, quota.per_seconds
            if key in found:
                raise ValueError(f"two quotas limit {quota.metric!r} per {quota.per_seconds} s; keep one")
            found[key] = quota
        if not found:
            raise ValueError("no quotas were given; for a model with no limits use UsageQuotas.unlimited()")
        self._quotas = tuple(found[key] for key in sorted(found))

    @classmethod
    def of(
        cls,
        *,
        rpm: float | None = None,
        tpm: float | None = None,
        itpm: float | None = None,
        otpm: float | None = None,
        rpd: float | None = None,
        tpd: float | None = None,
    ) -> Self:
        """Limit `requests`, `tokens`, `input_tokens` and `output_tokens` per minute or day."""
        rows = (
            ("requests", rpm, SecondsIn.MINUTE),
            ("tokens", tpm, SecondsIn.MINUTE),
            ("input_tokens", itpm, SecondsIn.MINUTE),
            ("output_tokens", otpm, SecondsIn.MINUTE),
            ("requests", rpd, SecondsIn.DAY),
            ("tokens", tpd, SecondsIn.DAY),
        )
        return cls(
            Quota(metric=metric, limit=limit, per_seconds=window) for metric, limit, window in rows if limit is not None
        )

    @classmethod
    def unlimited(cls) -> Self:
        """Never wait. Calls are still accounted for."""
        quotas = cls.__new__(cls)
        quotas._quotas = ()
        return quotas

    @property
    def is_unlimited(self) -> bool:
        return not self._quotas

    def __iter__(self) -> Iterator[Quota]:
        return iter(self._quotas)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UsageQuotas) and self._quotas == other._quotas

    def __hash__(self) -> int:
        return hash(self._quotas)

    def __repr__(self) -> str:
        return f"UsageQuotas({list(self._quotas)})" if self._quotas else "UsageQuotas.unlimited()"
