"""The routes that read: the pages, their live parts, and reports as JSON or CSV."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jinja2
from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse

from tokenweir.accounting import display, listing
from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.report import Query
from tokenweir.accounting.rows import columns
from tokenweir.accounting.schema import GROUPS
from tokenweir.accounting.spreadsheet import report_lines
from tokenweir.backends.budget_status import share_taken
from tokenweir.backends.status import BucketStatus, FamilyStatus
from tokenweir.server import overview, pressure, recent
from tokenweir.server.access import Access
from tokenweir.server.view import View

_MOST_FAMILIES = 48
_OF_A_QUOTA = ("provider", "model", "family", "account")
_CALLS_A_PAGE = 50
_RECENT_AT_FIRST, _RECENT_AT_MOST = 10_000, 200_000
"""Each of these is read by itself, so the first page takes few."""


class Live(NamedTuple):
    """Reads the limiter's backend. Each raises `ConnectionError` if it cannot."""

    quotas: Callable[[], list[FamilyStatus]] | None = None
    budgets: Callable[[], list[tuple[str, BucketStatus]]] | None = None


def routes(ledger: Ledger, access: Access, live: Live, is_sample: bool) -> APIRouter:
    router = APIRouter(dependencies=[Depends(access.may_read)], tags=["read"])
    templates = _templates()
    templates.globals |= {"is_sample": is_sample, "live": live}

    def page(path: str, template: str, facts: Callable[[View], dict[str, Any]]) -> None:
        def show(request: Request) -> Response:
            try:
                found = facts(view := View.of(request.query_params.multi_items()))
            except ValueError as error:
                return HTMLResponse(templates.get_template("problem.html").render(problem=str(error)), 400)
            return HTMLResponse(templates.get_template(template).render(found, view=view, here=path))

        router.add_api_route(f"/{path}", show, include_in_schema=False)

    def fragment(name: str, read: Callable[[], list[Any]] | None) -> None:
        def show() -> Response:
            try:
                found = read() if read else []
            except ConnectionError:
                found = None
            return HTMLResponse(templates.get_template(f"{name}.html").render(found=found, most=_MOST_FAMILIES))

        router.add_api_route(f"/{name}", show, include_in_schema=False)

    def lately(view: View, most: int) -> dict[str, Any]:
        """A quota is used by everyone, so its calls are not filtered by whose they are."""
        own = view.selection
        shared = replace(own, where={name: value for name, value in own.where.items() if name in _OF_A_QUOTA})
        calls = recent.calls(ledger, shared, most)
        timed, axis = calls if shared == own else recent.calls(ledger, own, most), pressure.axis_for(calls)
        found = {"families": pressure.by_family(calls, axis), "axis": axis, "recent": len(calls)}
        return found | {
            "timings": recent.by_model(timed),
            "timed": len(timed),
            "is_wider": shared != own,
            "most": _MOST_FAMILIES,
        }

    def calls(view: View) -> dict[str, Any]:
        before = re.fullmatch(r"(?:(-?[0-9]{1,18})_([0-9]{1,18}))?", view.parameters.get("before", ""))
        if before is None:
            raise ValueError("before must be as the link to older calls has it")
        place = (int(before[1]), int(before[2])) if before[0] else None
        found = listing.latest(ledger._store, view.selection, _CALLS_A_PAGE + 1, place)
        older = "{}_{}".format(*found[-2][0]) if len(found) > _CALLS_A_PAGE else None
        return {"entries": [entry for _, entry in found[:_CALLS_A_PAGE]], "older": older}

    page("", "overview.html", lambda view: overview.facts(view, ledger) | lately(view, _RECENT_AT_FIRST))
    page("waiting", "waiting.html", lambda view: lately(view, _RECENT_AT_MOST))
    page("calls", "calls.html", calls)
    fragment("quotas", live.quotas)
    fragment("budgets", live.budgets)

    def asked(request: Request, group_by: str, sum_by: str | None, timing: bool) -> Query:
        selection = View.of(request.query_params.multi_items()).selection
        return Query.of(selection, list(filter(None, group_by.split(","))), sum_by or None, timing=timing)

    @router.get("/v1/report", openapi_extra={"security": [{"key": []}]})
    def report(request: Request, group_by: str = "", sum_by: str | None = None, timing: bool = False) -> Response:
        """Rows as from `tokenweir report`. It takes `range`, or `from` and `to`, and any dimension as a filter."""
        rows = ledger._rows(asked(request, group_by, sum_by, timing))
        return Response(display.as_json({"rows": rows}), media_type="application/json")

    @router.get("/v1/report.csv", openapi_extra={"security": [{"key": []}]})
    def report_csv(request: Request, group_by: str = "", sum_by: str | None = None, timing: bool = False) -> Response:
        """The same rows, as CSV."""
        query = asked(request, group_by, sum_by, timing)
        body = b"".join(report_lines([*query.keys, *columns(timing=timing)], ledger._lines(query)))
        return Response(
            body, headers={"content-disposition": 'attachment; filename="tokenweir.csv"'}, media_type="text/csv"
        )

    return router


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("tokenweir.server"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shown = ("money", "exact", "cost", "compact", "window", "duration", "milliseconds", "line_item")
    templates.filters |= {name: getattr(display, name) for name in shown}
    templates.filters |= {"count": "{:,.0f}".format, "percent": "{:.0%}".format, "share_taken": share_taken}
    templates.globals |= {
        "dimensions": GROUPS,
        "tabs": overview.TABS,
        "sorts": overview.SORTS,
        "amount": display.amount,
    }
    return templates
