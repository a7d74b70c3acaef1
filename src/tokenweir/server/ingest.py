"""The routes that take events. Each answers only once its events are stored."""

import io
from collections.abc import Callable
from typing import Any

import anyio
import msgspec
from fastapi import APIRouter, Depends, HTTPException, Request, Response

from tokenweir import _text
from tokenweir.accounting import intake, tip
from tokenweir.accounting.ledger import Ledger
from tokenweir.server import tollgate
from tokenweir.server.access import Access
from tokenweir.server.bodies import read_body
from tokenweir.telemetry.event import UsageEvent

LONGEST_BATCH = 10_000


class EventBatch(msgspec.Struct):
    """The envelope of tokenweir's sender and of the `tokenome` SDK."""

    events: list[UsageEvent]


class _RawBatch(msgspec.Struct):
    events: list[msgspec.Raw]


SCHEMAS = (EventBatch, intake.Receipt, tollgate.Track, tollgate.Customer)


def routes(ledger: Ledger, access: Access) -> APIRouter:
    router = APIRouter(dependencies=[Depends(access.may_ingest)], tags=["ingest"])
    # Writers take turns anyway. Two threads keep the ledger busy and leave the rest to readers.
    threads = anyio.CapacityLimiter(2)

    def post(
        path: str, summary: str, takes: type | None, gives: type | None, handle: Callable[[bytes], object]
    ) -> None:
        async def endpoint(request: Request) -> Response:
            body = await read_body(request)
            try:
                reply = await anyio.to_thread.run_sync(handle, body, limiter=threads)
            except RecursionError:
                raise HTTPException(400, f"JSON may nest at most {intake.DEEPEST} deep") from None
            return Response(msgspec.json.encode(reply), media_type="application/json")

        described = {"requestBody": _content(takes), "responses": {"200": _content(gives)}, "security": [{"key": []}]}
        router.add_api_route(path, endpoint, methods=["POST"], name=summary, openapi_extra=described)

    def batch(body: bytes) -> object:
        return intake.take(ledger, _bounded(msgspec.json.decode(body, type=_RawBatch).events), intake.read_event)

    def tip_rows(body: bytes) -> object:
        return intake.take(ledger, _bounded([row for _, row in tip.split(_text.lines(io.BytesIO(body)))]), tip.from_row)

    def track(body: bytes) -> object:
        intake.check_depth(body)
        return tollgate.track(ledger, msgspec.json.decode(body, type=tollgate.Track))

    def customer(body: bytes) -> object:
        intake.check_depth(body)
        return tollgate.upsert_customer(ledger, msgspec.json.decode(body, type=tollgate.Customer))

    post("/v1/events/batch", "Store a batch of events", EventBatch, intake.Receipt, batch)
    post("/v1/tip", "Store TIP rows: one, an array, or one a line", None, intake.Receipt, tip_rows)
    post("/api/track", "Store a Tollgate event", tollgate.Track, None, track)
    post("/api/sdk/customer", "Set a customer's plan, as Tollgate does", tollgate.Customer, None, customer)
    return router


def _bounded(items: list[Any]) -> list[bytes]:
    if len(items) > LONGEST_BATCH:
        raise HTTPException(413, f"a batch may hold at most {LONGEST_BATCH:,} events")
    return list(map(bytes, items))


def _content(kind: type | None) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{kind.__name__}"} if kind else {"type": "object"}
    return {"description": "", "content": {"application/json": {"schema": schema}}}
