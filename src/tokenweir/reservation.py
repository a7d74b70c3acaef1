"""The receipt for capacity that was granted."""

from collections.abc import Mapping
from typing import NoReturn, Protocol

from frozendict import frozendict

BucketId = tuple[str, int]
"""A metric and its window in seconds."""


class Grant(Protocol):
    """What the limiter knows about a request that it admitted."""

    id: str
    model: str
    usage: dict[str, float]
    request_id: str | None

    @property
    def family(self) -> str: ...

    @property
    def bucket_ids(self) -> frozenset[BucketId]: ...


class CapacityReservation:
    """Capacity held for one call. Refund it once, on the limiter that issued it."""

    __slots__ = ("_grant",)

    def __init__(self, grant: Grant) -> None:
        self._grant = grant

    @property
    def reservation_id(self) -> str:
        return self._grant.id

    @property
    def limiter_instance_id(self) -> str:
        return self._grant.id.partition("-")[0]

    @property
    def request_id(self) -> str | None:
        return self._grant.request_id

    @property
    def model(self) -> str:
        return self._grant.model

    @property
    def model_family(self) -> str:
        return self._grant.family

    @property
    def usage(self) -> Mapping[str, float]:
        """What was reserved, by metric."""
        return frozendict(self._grant.usage)

    @property
    def bucket_ids(self) -> frozenset[BucketId]:
        return self._grant.bucket_ids

    @property
    def is_unlimited(self) -> bool:
        return not self._grant.bucket_ids

    def __repr__(self) -> str:
        return f"<CapacityReservation {self.reservation_id} for {self.model!r}: {self._grant.usage}>"

    def __copy__(self) -> "CapacityReservation":
        return self

    def __deepcopy__(self, memo: object) -> "CapacityReservation":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a reservation cannot leave its process; acquire in the worker that makes the call")
