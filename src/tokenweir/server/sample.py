"""A month of made-up traffic, to show the dashboard with."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from tokenweir.telemetry.event import UsageEvent
from tokenweir.telemetry.plans import PricingPlan

_PLANS = {
    "sample-acme": PricingPlan(pricing_model="per_resolution", unit_revenue_cents=40),
    "sample-globex": PricingPlan(pricing_model="usage_based", unit_revenue_cents=0.6),
    "sample-initech": PricingPlan(pricing_model="per_seat", unit_revenue_cents=900, seats=12),
    "sample-umbrella": PricingPlan(pricing_model="flat", unit_revenue_cents=1_900),
    "sample-hooli": PricingPlan(pricing_model="per_unit", unit_revenue_cents=3),
}
_WORK = (
    ("support-chat", "support", "anthropic", "claude-sonnet-4-5", 9_000),
    ("summaries", "writer", "openai", "gpt-4o", 6_000),
    ("search", "researcher", "gemini", "gemini-2.5-flash", 14_000),
    ("tagging", "triage", "openai", "gpt-4o-mini", 2_500),
    ("tagging", "triage", "vllm", "in-house-8b", 1_500),
)


def events(runs: int = 4_000) -> Iterator[UsageEvent]:
    dice, now = random.Random(11), datetime.now(UTC)
    for customer, plan in _PLANS.items():
        yield UsageEvent(event_type="customer", customer_id=customer, plan=plan, request_started_at=now - timedelta(31))
    for number in range(runs):
        at = now - timedelta(dice.triangular(0.01, 30, 2))
        if at.weekday() > 4 and dice.random() < 0.6:
            continue
        (customer,), run = dice.choices(list(_PLANS), (5, 4, 3, 4, 2)), f"sample-run-{number}"
        ((feature, agent, provider, model, size),) = dice.choices(_WORK, (8, 5, 4, 6, 1))
        for step in range(dice.randint(1, 6)):
            tokens_in, tokens_out = round(size * dice.uniform(0.3, 1.7)), dice.randint(80, 900)
            event = UsageEvent(provider=provider, model=model, feature=feature, agent_id=agent, run_id=run)
            event.customer_id, event.request_started_at = customer, at + timedelta(seconds=5 * step)
            if dice.random() < 0.002:
                event.status, event.http_status = "error", 429
            else:
                event.input_tokens, event.output_tokens, event.total_tokens = (
                    tokens_in,
                    tokens_out,
                    tokens_in + tokens_out,
                )
                event.cached_input_tokens = tokens_in // 2 if step else 0
                event.reserved = {"tokens": tokens_in + (16_000 if feature == "summaries" else 1_000)}
                event.wait_ms = dice.expovariate(1 / 900) if dice.random() < size / 60_000 else 0
            yield event
        ended = at + timedelta(minutes=1)
        yield UsageEvent(
            event_type="outcome",
            run_id=run,
            request_started_at=ended,
            outcome="resolved" if dice.random() < 0.8 else "escalated",
        )
