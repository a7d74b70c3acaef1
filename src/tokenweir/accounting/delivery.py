"""A ledger as the sender's destination."""

import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from tokenweir._paths import check_ledger, is_url
from tokenweir.accounting.entries import Entry, check_identity
from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.stores.urls import without_login
from tokenweir.errors import TokenweirError
from tokenweir.pricing import Cost, price
from tokenweir.providers.prices import Prices
from tokenweir.telemetry.destination import TryLater
from tokenweir.telemetry.event import UsageEvent, decode_event
from tokenweir.telemetry.health import log


class _Postscript(msgspec.Struct):
    prices_file: bytes = b""


_decode_postscript = msgspec.json.Decoder(_Postscript).decode


def resolved(ledger: str) -> str:
    return ledger if is_url(check_ledger(ledger)) else os.path.realpath(Path(ledger).expanduser())


def address_of(ledger: str) -> str:
    """What its events are spooled under."""
    return without_login(ledger) if is_url(ledger) else resolved(ledger)


class LedgerDestination:
    batch_events = 1_000
    batch_bytes = 4 * 2**20

    def __init__(self, address: str, prices: str | os.PathLike[str] | None) -> None:
        self.address = address_of(address)
        self._ledger = Ledger(address, create=True, prices=prices)
        self._last_problem = ""
        own = self._ledger._prices.path
        self.postscript = b',"prices_file":%b}' % msgspec.json.encode(os.fsencode(own)) if own else b"}"
        self._others: dict[bytes, Prices | None] = {}

    def deliver(self, events: Sequence[bytes]) -> list[int]:
        accepted: dict[int, UsageEvent | Entry] = {}
        refused = []
        for position, body in enumerate(events):
            try:
                event = decode_event(body)
                event._check()
                check_identity(event)
            except ValueError:
                refused.append(position)
            else:
                cost = self._cost_by_its_worker(event, body)
                accepted[position] = Entry(event, cost) if cost else event
        try:
            added = self._ledger._add(accepted.values(), are_storable=True)
        except TokenweirError as error:
            if str(error) != self._last_problem:  # The path belongs in the log, but not in `stats()`.
                self._last_problem = str(error)
                log.warning("%s", error)
            raise TryLater(error.reason) from error
        return refused + [position for index, position in enumerate(accepted) if index in added.refused]

    def _cost_by_its_worker(self, event: UsageEvent, body: bytes) -> Cost | None:
        """If a worker with another file of prices left the event."""
        has_own = self._ledger._prices.path is not None
        if b'"prices_file"' not in body or (has_own and body.endswith(self.postscript)):
            return None
        path = _decode_postscript(body).prices_file
        if path and path not in self._others:
            try:
                self._others[path] = Prices(os.fsdecode(path))
            except ValueError as error:
                self._others[path] = None
                log.warning(
                    "%s; `tokenweir reprice --prices FILE` prices the events of the worker that had them", error
                )
        if prices := self._others.get(path):
            return price(event, prices)
        is_lost = path and not has_own and price(event, self._ledger._prices).parts
        return Cost.unknown(event.model, "the prices of its worker could not be read") if is_lost else None

    def close(self) -> None:
        self._ledger.close()
