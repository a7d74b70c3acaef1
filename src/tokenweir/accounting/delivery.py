"""A ledger as the sender's destination."""

from collections.abc import Sequence

import msgspec

from tokenweir.accounting.ledger import Ledger
from tokenweir.errors import TokenweirError
from tokenweir.telemetry.destination import TryLater
from tokenweir.telemetry.event import SCHEMA_VERSION, decode_event
from tokenweir.telemetry.health import log


class LedgerDestination:
    batch_events = 1_000
    batch_bytes = 4 * 2**20

    def __init__(self, address: str) -> None:
        self.address = address
        self._ledger = Ledger(address, create=True)
        self._last_problem = ""

    def deliver(self, events: Sequence[bytes]) -> list[int]:
        accepted, refused = [], []
        for position, body in enumerate(events):
            try:
                event = decode_event(body)
            except (msgspec.DecodeError, UnicodeDecodeError):
                event = None
            if event is None or event.schema_version > SCHEMA_VERSION:
                refused.append(position)
            else:
                accepted.append(event)
        try:
            self._ledger.add(accepted)
        except TokenweirError as error:
            if str(error) != self._last_problem:  # The path belongs in the log, but not in `stats()`.
                self._last_problem = str(error)
                log.warning("%s", error)
            raise TryLater(error.reason) from error
        return refused

    def close(self) -> None:
        self._ledger.close()
