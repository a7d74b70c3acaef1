"""The sums on the dashboard's first page. Every figure comes from `Ledger.report`."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from tokenweir.accounting.ledger import Ledger
from tokenweir.accounting.periods import Buckets, label
from tokenweir.accounting.rows import Row
from tokenweir.server.view import View

TABS = ("customer", "model", "account", "feature", "agent", "run", "session")
SORTS = {
    **{"calls": "Calls", "errors": "Failed", "total_tokens": "Tokens", "wait_seconds": "Waited"},
    **{"revenue_usd": "Revenue", "cost_usd": "Cost", "margin_usd": "Margin", "margin_percent": "Margin %"},
}

_TOP = 6
_STACKED = 5
_PAGE = 15
_MOST_BARS = 600


@dataclass(slots=True)
class Bar:
    bucket: str
    costs: dict[str | None, Decimal] = field(default_factory=dict)
    """By model, and under `None` for all those that are not named."""
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def cost(self) -> Decimal:
        return sum(self.costs.values(), Decimal(0))


def facts(view: View, ledger: Ledger) -> dict[str, Any]:
    (total,), models = view.report(ledger), view.costs(ledger, "model")
    customers = view.report(ledger, "customer")
    models = [row for row in models if row["model"] or row["calls"]]
    stacked = [row["model"] for row in models if row["model"] and row["cost_usd"]][:_STACKED]
    period, bars = _bars(view, ledger, stacked)
    return {
        "total": total,
        "is_empty": not customers,
        "is_new": not customers and not ledger.report(group_by=["model"], top=1),
        "period": period,
        "bars": bars,
        "stacked": [*stacked, *[None] * any(bar.costs.get(None) for bar in bars)],
        "tops": {
            "model": models[:_TOP],
            "feature": [row for row in view.costs(ledger, "feature", top=_TOP) if row["calls"]],
            "customer": customers[:_TOP],
        },
        "table": _table(view, ledger, customers),
        "unpriced": [row for row in models if row["unpriced_calls"]][:50],
    }


def _table(view: View, ledger: Ledger, customers: list[Row]) -> dict[str, Any]:
    """All of its rows are sorted, and not only those on show, so that a small customer at a loss can be found."""
    given = view.parameters
    by, sort, page = given.get("by", "customer"), given.get("sort", "-cost_usd"), given.get("page", "1")
    column, is_descending = sort.removeprefix("-"), sort.startswith("-")
    if by not in TABS or column not in (*SORTS, "name") or not re.fullmatch("[1-9][0-9]{0,8}", page):
        raise ValueError(f"by must be one of {', '.join(TABS)}; sort a column, such as -cost_usd; and page a number")
    end, key = int(page) * _PAGE, by if column == "name" else column
    rows = customers if by == "customer" else view.report(ledger, by, top=end + 1 if sort == "-cost_usd" else None)
    known = sorted((row for row in rows if row[key] is not None), key=lambda row: row[key], reverse=is_descending)
    rows = known + [row for row in rows if row[key] is None]
    return {"by": by, "sort": sort, "page": int(page), "rows": rows[end - _PAGE : end], "has_more": len(rows) > end}


def _bars(view: View, ledger: Ledger, stacked: list[str]) -> tuple[str, list[Bar]]:
    """One for each bucket, quiet ones too."""
    start, end = view.span.start, view.span.end or datetime.now().astimezone()
    if start is None or end - start > timedelta(400):
        months = view.report(ledger, sum_by="month")
        start = datetime.fromisoformat(months[0]["bucket"]) if months else end
        end = min(end, max(datetime.now().astimezone(), start + timedelta(1)))
    days = (end - start).days
    period = "hour" if days < 3 else "day" if days < 100 else "week" if days < 800 else "month"
    buckets, at = Buckets.parse(period), start.timestamp()
    bars: dict[str, Bar] = {}
    while at < end.timestamp() and len(bars) < _MOST_BARS:
        begins, at = buckets.around(at)
        bars[label(begins)] = Bar(label(begins))
    for row in view.costs(ledger, "model", buckets=buckets):
        bar, model = (
            bars.setdefault(row["bucket"], Bar(row["bucket"])),
            row["model"] if row["model"] in stacked else None,
        )
        bar.costs[model] = bar.costs.get(model, Decimal(0)) + (row["cost_usd"] or 0)
        bar.counts.update({name: row[name] for name in ("total_tokens", "errors", "unpriced_calls")})
    return period, sorted(bars.values(), key=lambda bar: datetime.fromisoformat(bar.bucket))
