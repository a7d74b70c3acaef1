"""What a backend stores for one family, and its stored form."""

import msgspec

from tokenweir.backends.bucket import Bucket
from tokenweir.errors import FormatVersionError

FORMAT = 1


class Ticket(msgspec.Struct, array_like=True):
    """The place in line of one worker's oldest waiting request."""

    request: str
    since: float
    expires: float
    amounts: dict[str, float]


class FamilyState(msgspec.Struct):
    """One JSON document. Reservation records are stored beside it, since their number varies."""

    format: int = FORMAT
    born: float = 0
    """The stamp at which this history began. A new value tells workers that state was lost."""
    stamp: float = 0
    buckets: dict[str, Bucket] = {}
    tickets: dict[str, Ticket] = {}
    """By worker."""

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    @staticmethod
    def decode(stored: bytes | str | None) -> "FamilyState":
        """Read what `encode` wrote; `None` gives a new family. Raises `FormatVersionError`."""
        if stored is None:
            return FamilyState()
        found = _versions.decode(stored).format
        if found > FORMAT:
            raise FormatVersionError.about("the limiter's stored state", found, FORMAT)
        return _states.decode(stored)


class _Version(msgspec.Struct):
    format: int


_versions = msgspec.json.Decoder(_Version)
_states = msgspec.json.Decoder(FamilyState)
