"""What the `tollgateai` SDK sends, as our events. Its counts leave out their parts; ours contain them."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import msgspec

from tokenweir.accounting.intake import read_event
from tokenweir.accounting.ledger import Ledger
from tokenweir.telemetry.event import SCHEMA_VERSION, Outcome, UsageEvent, new_event_id
from tokenweir.telemetry.manual import id_for
from tokenweir.telemetry.plans import PricingModel, PricingPlan
from tokenweir.usage import Count

_SAME = (
    *("provider", "model", "reasoning_tokens", "cache_write_5m_tokens", "cache_write_1h_tokens", "text_tokens_in"),
    *("text_tokens_out", "audio_tokens_in", "audio_tokens_out", "image_tokens_in", "image_tokens_out"),
    *("video_tokens_in", "web_search_requests", "accepted_prediction_tokens", "rejected_prediction_tokens"),
    *("service_tier", "latency_ms", "tool_calls", "provider_cost_cents", "external_cost_cents"),
)


class Track(msgspec.Struct, rename="camel"):
    customer_id: str
    agent_id: str | None = None
    run_id: str | None = None
    idempotency_key: str | None = None
    ts: datetime | None = None
    outcome: Outcome | None = None
    provider: str | None = None
    model: str | None = None
    tokens_in: int = 0
    """Below zero when cached audio was taken off twice, which adding the parts puts right."""
    tokens_out: int = 0
    cached_tokens: Count | None = None
    reasoning_tokens: Count | None = None
    cache_write_5m_tokens: Count | None = msgspec.field(default=None, name="cacheWrite5mTokens")
    cache_write_1h_tokens: Count | None = msgspec.field(default=None, name="cacheWrite1hTokens")
    text_tokens_in: Count | None = None
    text_tokens_out: Count | None = None
    audio_tokens_in: Count | None = None
    audio_tokens_out: Count | None = None
    image_tokens_in: Count | None = None
    image_tokens_out: Count | None = None
    video_tokens_in: Count | None = None
    web_search_requests: Count | None = None
    accepted_prediction_tokens: Count | None = None
    rejected_prediction_tokens: Count | None = None
    tool_calls: Count | None = None
    service_tier: str | None = None
    latency_ms: float | None = None
    provider_cost_cents: Decimal | None = None
    external_cost_cents: Decimal | None = None
    revenue_unit_cents: Decimal | None = None


class Plan(msgspec.Struct, rename="camel"):
    pricing_model: PricingModel
    name: str | None = None
    unit_revenue_cents: Decimal = Decimal(0)
    base_revenue_cents: Decimal = Decimal(0)


class Customer(msgspec.Struct, rename="camel"):
    customer_id: str
    name: str | None = None
    seats: Count | None = None
    plan_id: str | None = None
    plan: Plan | None = None


def track(ledger: Ledger, sent: Track) -> dict[str, Any]:
    id = id_for((sent.customer_id, sent.idempotency_key)) if sent.idempotency_key else new_event_id()
    when = sent.ts or datetime.now(UTC)
    common = {
        "schema_version": SCHEMA_VERSION,
        "request_started_at": when.replace(tzinfo=when.tzinfo or UTC),
        **{name: getattr(sent, name) for name in ("customer_id", "agent_id", "run_id", "revenue_unit_cents")},
    }
    written = (sent.cache_write_5m_tokens or 0) + (sent.cache_write_1h_tokens or 0)
    inputs = (
        sent.tokens_in,
        written,
        sent.cached_tokens,
        sent.audio_tokens_in,
        sent.image_tokens_in,
        sent.video_tokens_in,
    )
    outputs = (sent.tokens_out, sent.reasoning_tokens, sent.audio_tokens_out, sent.image_tokens_out)
    tokens_in, tokens_out = sum(filter(None, inputs)), sum(filter(None, outputs))
    events = []
    if not sent.outcome or tokens_in or tokens_out or sent.external_cost_cents or sent.provider_cost_cents:
        call = common | {name: getattr(sent, name) for name in _SAME} | {"event_id": id}
        call |= {"input_tokens": tokens_in, "output_tokens": tokens_out}
        call |= {"cached_input_tokens": sent.cached_tokens, "cache_write_tokens": written}
        call |= {"event_type": "tool"} if sent.external_cost_cents and not (tokens_in or tokens_out) else {}
        events.append(read_event(call | ({"revenue_unit_cents": None} if sent.outcome else {})))
    if sent.outcome:
        events.append(
            read_event(common | {"event_id": f"{id}#outcome", "event_type": "outcome", "outcome": sent.outcome})
        )
    return {"status": "created" if ledger.add(events) else "duplicate", "eventId": events[0].event_id}


def upsert_customer(ledger: Ledger, sent: Customer) -> dict[str, Any]:
    """Nothing is stored unless the plan changes, since applications repeat this on every start."""
    if not sent.customer_id or "\0" in sent.customer_id:
        raise ValueError("customerId must be text that is not empty")
    current = next(reversed(ledger._plans(sent.customer_id)), None)
    plan = current
    if sent.plan is not None:
        plan = PricingPlan(**msgspec.structs.asdict(sent.plan))
    elif sent.plan_id is not None:
        plan = next((known for known in reversed(ledger._plans()) if _plan_id(known) == sent.plan_id), None)
        if plan is None:
            raise ValueError("no plan has that planId")
    if plan is not None:
        seats = sent.seats if sent.seats is not None else current.seats if current else 1
        plan = msgspec.structs.replace(plan, seats=seats)
    if plan != current:
        event = UsageEvent(event_type="customer", customer_id=sent.customer_id, customer_name=sent.name, plan=plan)
        ledger.add([read_event(msgspec.to_builtins(event))])
    return {"status": "ok", "customerId": sent.customer_id, "id": sent.customer_id, "planId": plan and _plan_id(plan)}


def _plan_id(plan: PricingPlan) -> str:
    return id_for(plan.name or (plan.pricing_model, plan.unit_revenue_cents, plan.base_revenue_cents))
