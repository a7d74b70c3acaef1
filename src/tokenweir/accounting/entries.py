"""An event with what it cost and earned: as the ledger stores it, and as exports and `explain` show it.

The line items are one more key in the event's JSON, which an older release ignores. So they need no new format, and
old and new workers can write to one ledger.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any, NamedTuple

import msgspec

from tokenweir import _checks
from tokenweir.accounting.facts import MILLION, as_key, dollars
from tokenweir.pricing import MOST_PICOS, Cost, picos
from tokenweir.providers.prices.items import Part, amount, summed
from tokenweir.providers.prices.rates import measure_of, rate_name
from tokenweir.telemetry.event import UsageEvent, decode_event, encode_event

COLUMNS = ("cost_usd", "is_priced", "revenue_usd", "line_items")

_STATED, _EXTERNAL, _UNITEMISED = "provider_cost_cents", "external_cost_cents", "stored without line items"
_Text = Annotated[str, msgspec.Meta(max_length=2_048)]


class _Priced(msgspec.Struct):
    priced: list[Part] = []


_encode, _decode_priced = msgspec.json.Encoder().encode, msgspec.json.Decoder(_Priced).decode


def storable(event: UsageEvent) -> UsageEvent:
    """The event as it will be read back. Raises `ValueError` if it could not be."""
    try:
        body = encode_event(event)
    except TypeError as error:
        raise ValueError(str(error)) from None
    try:
        event = decode_event(body)
    except msgspec.ValidationError:
        event = msgspec.json.decode(body, type=UsageEvent, strict=False)  # Such as 10.0 tokens.
    if event.request_started_at.tzinfo is None or not 1900 <= event.request_started_at.year < 9000:
        raise ValueError("request_started_at must have a time zone, and lie between 1900 and 8999")
    check_identity(event)
    event._check_money()
    return event


def check_identity(event: UsageEvent) -> None:
    if as_key(event.event_id) != event.event_id or as_key(event.event_type) != event.event_type:
        raise ValueError("event_id and event_type must be at most 1,300 bytes, with no NUL")


def stored_event(body: bytes) -> UsageEvent:
    """An older release stored some values that are out of range. They come back as they are."""
    try:
        return decode_event(body)
    except msgspec.ValidationError:
        event = UsageEvent()
        for name, value in msgspec.json.decode(body).items():
            with suppress(msgspec.ValidationError):
                value = getattr(msgspec.convert({name: value}, UsageEvent, strict=False), name, value)
            if hasattr(event, name):
                setattr(event, name, value)
        return event


def body_of(event: UsageEvent, cost: Cost) -> bytes:
    body = encode_event(event)
    return b'%b,"priced":%b}' % (body[:-1], _encode(cost.parts)) if cost.parts else body


def repriced(body: bytes, cost: Cost) -> bytes:
    """Fields that this release does not know are kept."""
    return _encode(msgspec.json.decode(body, type=dict[str, msgspec.Raw]) | {"priced": cost.parts})


class LineItem(msgspec.Struct, kw_only=True):
    model: _Text | None
    item: _Text
    quantity: int | float = 1
    unit: _Text = "each"
    rate_usd: Decimal | None = None
    per: int = 1
    cost_usd: Decimal | None
    modifiers: tuple[_Text, ...] = ()
    source: _Text
    is_own: bool = False


class Entry(NamedTuple):
    event: UsageEvent
    cost: Cost
    revenue: int = 0

    @classmethod
    def stored(cls, body: bytes, unpriced: int | None, *money: int | None) -> "Entry":
        """`money` is the fact's micro- and picodollars of cost, and then of revenue."""
        event, parts = stored_event(body), _decode_priced(body).priced
        spent, earned = ((money[at] or 0) * MILLION + (money[at + 1] or 0) for at in (0, 2))
        known = max(spent - picos(event.external_cost_cents), 0)
        is_current = summed(parts) == (known, not unpriced)  # An older release may have repriced it.
        return cls(event, Cost(known, not unpriced, parts if is_current else ()), earned)

    def figures(self) -> dict[str, Any]:
        """By `COLUMNS`."""
        spent = self.cost.picos + picos(self.event.external_cost_cents)
        cost = dollars(spent) if spent or self.cost.is_whole else None
        values = cost, self.cost.is_whole, dollars(self.revenue), list(self._line_items())
        return dict(zip(COLUMNS, values, strict=True))

    def _line_items(self) -> Iterator[LineItem]:
        event, cost = self.event, self.cost
        for part in cost.parts:
            for name, quantity, rate in part.items:
                item, unit, per = measure_of(name)
                yield LineItem(
                    model=part.model,
                    item=item,
                    quantity=quantity,
                    unit=unit,
                    rate_usd=None if rate is None else dollars(rate),
                    per=per,
                    cost_usd=None if rate is None else dollars(amount(name, quantity, rate)),
                    modifiers=part.modifiers,
                    source=part.source,
                    is_own=part.is_own,
                )
        is_stated = event.provider_cost_cents is not None
        if not cost.parts and (cost.picos or is_stated or not cost.is_whole):
            known = dollars(cost.picos) if cost.picos or cost.is_whole else None
            yield LineItem(model=event.model, item="call", cost_usd=known, source=_STATED if is_stated else _UNITEMISED)
        if event.external_cost_cents is not None:
            yield LineItem(
                model=None, item="tool", cost_usd=dollars(picos(event.external_cost_cents)), source=_EXTERNAL
            )


class _Exported(msgspec.Struct):
    is_priced: bool
    cost_usd: Decimal | None = None
    revenue_usd: Decimal | None = None
    line_items: Annotated[list[LineItem], msgspec.Meta(max_length=10_000)] = []


def as_exported(row: Mapping[str, Any], event: UsageEvent) -> Entry | None:
    """With the figures that a row of an export carries, if any. Raises `ValueError`."""
    if "is_priced" not in row:
        return None
    given = msgspec.convert({name: row[name] for name in COLUMNS if name in row}, _Exported)
    known = _picos_in(given.cost_usd or Decimal(0), "cost_usd") - picos(event.external_cost_cents)
    if known < 0:
        raise ValueError("cost_usd must include external_cost_cents")
    parts = _parts(given.line_items)
    if parts and summed(parts) != (known, given.is_priced):
        raise ValueError("the line_items do not add up to cost_usd; leave them out, or all three cost fields")
    revenue = _picos_in(given.revenue_usd or Decimal(0), "revenue_usd")
    if max(known, revenue) > MOST_PICOS:
        raise ValueError("cost_usd and revenue_usd must be at most 100,000,000")
    return Entry(event, Cost(known, given.is_priced, parts), revenue)


def _parts(lines: Sequence[LineItem]) -> list[Part]:
    parts: list[Part] = []
    for line in lines:
        if line.source not in (_STATED, _EXTERNAL, _UNITEMISED):
            part = Part(line.model, line.source, line.is_own, line.modifiers, [])
            if not parts or msgspec.structs.replace(parts[-1], items=[]) != part:
                parts.append(part)
            _checks.amount(line.quantity, "a line item's quantity")
            rate = None if line.rate_usd is None else _picos_in(line.rate_usd, "rate_usd")
            parts[-1].items.append((rate_name(line.item, line.unit), line.quantity, rate))
    return parts


def _picos_in(usd: Decimal, what: str) -> int:
    _checks.amount(usd, what)
    return picos(usd * 100)
