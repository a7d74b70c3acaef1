"""The ledger's tables.

`ledger_events` is the record: each event as it came. `ledger_facts` has one narrow row for each, with
its cost and revenue worked out. `ledger_totals` sums the facts by hour and by day, for quick reports, and
holds the sums of `pairs`.

Money is held in two columns, whole microdollars and the picodollars left over, so that sums are
exact and never overflow.
"""

DIMENSIONS = ("provider", "model", "customer", "agent", "run", "feature", "route")
MEASURES = (
    *("events", "calls", "errors", "rate_limited", "unpriced_calls", "estimated_calls", "resolved_runs"),
    *("input_tokens", "output_tokens", "total_tokens", "cached_input_tokens", "cache_write_tokens", "reasoning_tokens"),
    *("wait_micros", "reserved_tokens", "reserved_tokens_used"),
    *("cache_savings_tokens", "compression_savings_tokens", "cache_savings_micros", "compression_savings_micros"),
    *("cost_micros", "cost_picos", "revenue_micros", "revenue_picos"),
)
HIDDEN_TAGS = {"account": "\x1faccount", "health": "\x1fhealth"}
"""A fact keeps these among its tags, under names that no report can ask for."""
IN_THE_BODY = {
    **{"environment": "environment", "project": "project_id", "session": "session_id"},
    **{"user": "user_id_hash", "status": "status", "family": "model_family"},
}
"""These groups are read from the event itself."""
GROUPS = (*DIMENSIONS, *HIDDEN_TAGS, *IN_THE_BODY)
FACTS = ("seq", "kind", "at", *DIMENSIONS, "tags", *MEASURES)
WITH_EVENTS = "ledger_facts JOIN ledger_events USING (seq)"

HOUR, DAY = 3_600 * 10**6, 86_400 * 10**6
"""Times are microseconds since 1970."""


def migrations(*, key: str, blob: str, json: str, clustered: str) -> list[list[str]]:
    """Format n is the result of the first n steps. A released step is never edited, so it spells out its columns."""
    measures = ", ".join(
        f"{name} BIGINT NOT NULL"
        for name in """
            events calls errors rate_limited unpriced_calls estimated_calls resolved_runs
            input_tokens output_tokens total_tokens cached_input_tokens cache_write_tokens reasoning_tokens
            wait_micros reserved_tokens reserved_tokens_used
            cache_savings_tokens compression_savings_tokens cache_savings_micros compression_savings_micros
            cost_micros cost_picos revenue_micros revenue_picos""".split()  # noqa: SIM905
    )
    first = [
        f"CREATE TABLE ledger_events (seq {key} PRIMARY KEY, event_id TEXT NOT NULL UNIQUE, body {blob} NOT NULL)",
        f"""CREATE TABLE ledger_facts (
            seq {key} PRIMARY KEY, kind TEXT NOT NULL, at BIGINT NOT NULL,
            provider TEXT NOT NULL, model TEXT NOT NULL, customer TEXT NOT NULL, agent TEXT NOT NULL,
            run TEXT NOT NULL, feature TEXT NOT NULL, route TEXT NOT NULL, tags {json} NOT NULL, {measures})""",
        "CREATE INDEX ledger_facts_by_time ON ledger_facts (at)",
        "CREATE INDEX ledger_facts_by_run ON ledger_facts (run, at) WHERE run <> ''",
        "CREATE INDEX ledger_outcomes ON ledger_facts (run) WHERE kind = 'outcome'",
        f"""CREATE TABLE ledger_totals (
            dimension TEXT, span BIGINT, at BIGINT, value TEXT, provider TEXT, {measures},
            PRIMARY KEY (dimension, span, at, value, provider)) {clustered}""",
        f"""CREATE TABLE ledger_plans (
            customer TEXT, at BIGINT, event_id TEXT, plan {blob} NOT NULL, PRIMARY KEY (customer, at, event_id))""",
        "CREATE TABLE ledger_prunings (cutoff BIGINT NOT NULL)",
    ]
    return [first]
