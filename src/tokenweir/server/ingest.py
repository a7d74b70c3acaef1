"""The routes that take events. Each answers only once its events are stored."""

import io
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import anyio
import msgspec
from fastapi import APIRouter, Depends, HTTPException, Request, Response

from tokenweir import _text
from tokenweir.accounting import imports, intake, outside_json, tip
from tokenweir.accounting.ledger import Ledger
from tokenweir.server import tollgate
from tokenweir.server.access import Access
from tokenweir.server.bodies import Bodies
from tokenweir.telemetry.event import UsageEvent

LONGEST_BATCH = 10_000
_MOST_VALUES = 1_000_000


class EventBatch(msgspec.Struct):
    """The envelope of tokenweir's sender and of the `tokenome` SDK."""

    events: list[UsageEvent]


class _RawBatch(msgspec.Struct):
    events: list[msgspec.Raw]


_decode_batch = msgspec.json.Decoder(_RawBatch).decode
SCHEMAS = (EventBatch, intake.Receipt, tollgate.Track, tollgate.Customer)


def routes(ledger: Ledger, access: Access) -> APIRouter:
    router = APIRouter(dependencies=[Depends(access.may_ingest)], tags=["ingest"])
    # Writers take turns anyway. Two threads keep the ledger busy and leave the rest to readers.
    threads, bodies = anyio.CapacityLimiter(2), Bodies()

    def post(
        path: str, summary: str, takes: type | None, gives: type | None, handle: Callable[[bytes], object]
    ) -> None:
        async def endpoint(request: Request) -> Response:
            async with bodies.read(request) as body:
                reply = await anyio.to_thread.run_sync(lambda: handle(_within_limits(body())), limiter=threads)
            return Response(msgspec.json.encode(reply), media_type="application/json")

        described = {"requestBody": _content(takes), "responses": {"200": _content(gives)}, "security": [{"key": []}]}
        router.add_api_route(path, endpoint, methods=["POST"], name=summary, openapi_extra=described)

    def batch(body: bytes) -> object:
        events = _bounded(outside_json.decode(body, _decode_batch).events)
        return intake.take(ledger, events, intake.read_json)

    def tip_rows(body: bytes) -> object:
        rows = _bounded(row for _, row in imports.json_rows(_text.lines(io.BytesIO(body))))
        return intake.take(ledger, rows, lambda row: tip.from_row(outside_json.parse_object(row)))

    def track(body: bytes) -> object:
        outside_json.check(body)
        return tollgate.track(ledger, outside_json.decode(body, msgspec.json.Decoder(tollgate.Track).decode))

    def customer(body: bytes) -> object:
        outside_json.check(body)
        return tollgate.upsert_customer(
            ledger, outside_json.decode(body, msgspec.json.Decoder(tollgate.Customer).decode)
        )

    post("/v1/events/batch", "Store a batch of events", EventBatch, intake.Receipt, batch)
    post("/v1/tip", "Store TIP rows: one, an array, or one a line", None, intake.Receipt, tip_rows)
    post("/api/track", "Store a Tollgate event", tollgate.Track, None, track)
    post("/api/sdk/customer", "Set a customer's plan, as Tollgate does", tollgate.Customer, None, customer)
    return router


def _within_limits(body: bytes) -> bytes:
    try:
        outside_json.check_count(body, _MOST_VALUES)
    except ValueError as error:
        raise HTTPException(413, str(error)) from None
    return body


def _bounded(items: Iterable[Any]) -> list[bytes]:
    if len(found := list(map(bytes, islice(items, LONGEST_BATCH + 1)))) > LONGEST_BATCH:
        raise HTTPException(413, f"a batch may hold at most {LONGEST_BATCH:,} events")
    return found


def _content(kind: type | None) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{kind.__name__}"} if kind else {"type": "object"}
    return {"description": "", "content": {"application/json": {"schema": schema}}}
