from types import SimpleNamespace

from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.semconv._incubating.attributes import gen_ai_attributes as spec
from opentelemetry.semconv._incubating.metrics import gen_ai_metrics
from prometheus_client import CollectorRegistry

from tests.support.commands import python
from tests.support.fleet import SLOW, config
from tokenweir import OpenTelemetrySink, PrometheusSink, SyncRateLimiter, Telemetry


def test_spans_and_metrics_use_the_conventions_own_names():
    spans, reader, tracers = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracers.add_span_processor(SimpleSpanProcessor(spans))
    telemetry = Telemetry(ledger=False, sinks=[OpenTelemetrySink(tracers, MeterProvider(metric_readers=[reader]))])
    counts = {"input_tokens": 9, "output_tokens": 4, "cached_input_tokens": 3, "cache_write_tokens": 2}
    with tracers.get_tracer("app").start_as_current_span("parent") as parent:
        telemetry.track("m", provider="bedrock", operation="converse", latency_ms=250, reasoning_tokens=1, **counts)
    telemetry.track("e", provider="azure", operation="embeddings.create", status="error", http_status=429)

    call, _, failure = spans.get_finished_spans()
    assert (call.name, call.kind.name, call.end_time - call.start_time) == ("chat m", "CLIENT", 250_000_000)
    assert call.parent.span_id == parent.get_span_context().span_id
    assert {name: value for name, value in call.attributes.items() if name.startswith("gen_ai")} == {
        spec.GEN_AI_OPERATION_NAME: spec.GenAiOperationNameValues.CHAT.value,
        spec.GEN_AI_PROVIDER_NAME: spec.GenAiProviderNameValues.AWS_BEDROCK.value,
        spec.GEN_AI_REQUEST_MODEL: "m",
        spec.GEN_AI_USAGE_INPUT_TOKENS: 9,
        spec.GEN_AI_USAGE_OUTPUT_TOKENS: 4,
        spec.GEN_AI_USAGE_CACHE_READ_INPUT_TOKENS: 3,
        spec.GEN_AI_USAGE_CACHE_CREATION_INPUT_TOKENS: 2,
        spec.GEN_AI_USAGE_REASONING_OUTPUT_TOKENS: 1,
    }
    assert (failure.name, failure.status.is_ok, failure.attributes["error.type"]) == ("embeddings e", False, "429")
    metrics = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
    assert {metric.name: [point.sum for point in metric.data.data_points] for metric in metrics} == {
        gen_ai_metrics.GEN_AI_CLIENT_TOKEN_USAGE: [9, 4],
        gen_ai_metrics.GEN_AI_CLIENT_OPERATION_DURATION: [0.25],
    }


def test_prometheus_metrics_have_bounded_labels(sending, receiver):
    receiver.verdict = lambda events: 401
    registry = CollectorRegistry()
    telemetry = sending(sinks=[PrometheusSink(registry, max_families=2)], durability="best_effort", queue_maxsize=4)
    with SyncRateLimiter(config(tokens=100), telemetry=telemetry) as limiter:
        for model in "abcdef":
            limiter.record_usage({"input_tokens": 30, "output_tokens": 10}, model)

    def value(name, **labels):
        return registry.get_sample_value(f"tokenweir_{name}", labels)

    assert [value("tokens_total", model_family=name, type="input") for name in ("a", "c", "other")] == [30, None, 120]
    assert value("wait_seconds_count", model_family="b") == 1
    assert round(value("bucket_level", model_family="a", metric="tokens", per_seconds=str(SLOW))) == 60
    assert (value("spool_events"), value("dropped_events_total", reason="spool_full")) == (4, 2)


def test_a_failing_sink_is_counted_and_costs_no_event(sending, receiver):
    with sending(sinks=[SimpleNamespace(record=lambda event: 1 / 0)]) as telemetry:
        telemetry.track("m")
    assert (receiver.models, telemetry.stats()["sink_errors"]) == (["m"], 1)


def test_a_missing_extra_is_named():
    source = """
        import sys, tokenweir
        sys.modules["prometheus_client"] = None
        try:
            tokenweir.PrometheusSink()
        except ImportError as error:
            print(error)
    """
    assert "'prometheus' extra" in python(source)
