"""What a backend stores for one family, and its stored form."""

from typing import TypeVar

import msgspec

from tokenweir.backends.bucket import Bucket
from tokenweir.backends.feedback import Outside
from tokenweir.errors import FormatVersionError

FORMAT = 1

_T = TypeVar("_T")
_OPEN_BRACE = ord("{")


class Ticket(msgspec.Struct, array_like=True):
    """The place in line of one worker's oldest waiting request."""

    request: str
    since: float
    expires: float
    priority: int
    amounts: dict[str, float] = {}


class Lease(msgspec.Struct, array_like=True):
    """How many calls one worker has in flight, by its own count."""

    calls: int
    expires: float


class FamilyState(msgspec.Struct):
    """One MessagePack document. Reservation records are stored beside it, since their number varies."""

    format: int = FORMAT
    born: float = 0
    """The stamp at which this history began. A new value tells workers that state was lost."""
    stamp: float = 0
    buckets: dict[str, Bucket] = {}
    tickets: dict[str, Ticket] = {}
    """By worker."""
    leases: dict[str, Lease] = {}
    """By worker, if calls in flight are capped."""
    outside: dict[str, Outside] = {}
    """By bucket: what the provider's headers have shown others to use."""
    paused_until: float = 0

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @staticmethod
    def decode(stored: bytes | None) -> "FamilyState":
        """Read what `encode` wrote; `None` gives a new family. Raises `FormatVersionError`."""
        if stored is None:
            return FamilyState()
        found = unpack(stored, _Version).format
        if found > FORMAT:
            raise FormatVersionError.about("the limiter's stored state", found, FORMAT)
        return unpack(stored, FamilyState)


class _Version(msgspec.Struct):
    format: int


def unpack(data: bytes, kind: type[_T]) -> _T:
    """Read MessagePack, or the JSON that the script writes on a server without it (fakeredis)."""
    if data[0] == _OPEN_BRACE:
        return msgspec.json.decode(data, type=kind)
    return msgspec.msgpack.decode(data, type=kind)
