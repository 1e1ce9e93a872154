"""Which reader a JSON object belongs to, or the name of its form if it belongs to none."""

from collections.abc import Callable
from typing import Any

from otel_koji.runs.envelope_check import check_envelope
from otel_koji.runs.imported import span_of
from otel_koji.spans import (
    console_json,
    jaeger_json,
    langfuse_json,
    mlflow_json,
    phoenix_json,
    zipkin_json,
)
from otel_koji.spans.record import Span

Fields = dict[str, Any]
Reader = Callable[[Fields], Span]

NOT_SPANS = "JSON, but not spans in a form that is read, nor an envelope"
METRICS = "OTLP metrics, which are not read; give the traces and logs"

# Each form is known by these keys together.
_NOT_READ = {
    ("resourceMetrics",): METRICS,
    ("resource_metrics",): METRICS,
    ("resourceProfiles",): "OTLP profiles, which are not read",
    ("traceId", "binaryAnnotations"): "Zipkin v1, which is not read; ask Zipkin's /api/v2",
    ("traceID", "rootServiceName"): "a search of Tempo, not a trace; ask its /api/traces/ID",
    ("run_type", "dotted_order"): "a LangSmith run, which is not read; have its SDK send OTLP",
    ("run_type", "inputs"): "a LangSmith run, which is not read; have its SDK send OTLP",
    ("bookmarked", "timestamp"): "a Langfuse trace without its observations; download the trace",
    ("Segments",): "an AWS X-Ray trace, which is not read",
    ("traceEvents",): "a Chrome trace, which is not read",
    ("trace_id", "span_id", "resource", "start"): "a Datadog span, which is not read",
    ("SpanContext", "StartTime"): "the output of Go's stdouttrace, which is not read; use OTLP",
    ("schema", "data"): "a Grafana data frame, not a trace; use the trace view's Export",
    ("severity_number", "body"): "Python's console log output, which is not read; use OTLP",
}
_KEYS = frozenset(
    {
        *(*console_json.KEYS, *phoenix_json.KEYS, *zipkin_json.KEYS, *langfuse_json.KEYS),
        *(*mlflow_json.KEYS, *mlflow_json.INFO_KEYS),
        *("trace", "otel_trace_id", "error", "revision", "incomplete"),
        *("latency_ms", "interrupted", "cancelled", "withdrawn", "doubts"),
        *("version", "trace_id", "status", "started_at", "completed_at", "duration_ms", "stages"),
        *("processes", "errors", "message"),
    }
)
TELLING_KEYS = frozenset(key for keys in _NOT_READ for key in keys)


def is_wanted(key: str) -> bool:
    """Whether some reader needs this member's value."""
    return key in _KEYS or key.startswith(phoenix_json.COLUMN_PREFIXES)


def reader_of(fields: Fields) -> Reader | None:
    """For an object that is one span. Phoenix's and MLflow's look much like the console's."""
    if phoenix_json.is_span(fields):
        return phoenix_json.read_span
    if mlflow_json.is_span(fields):
        return mlflow_json.read_span
    if console_json.is_span(fields):
        return console_json.read_span
    if langfuse_json.is_observation(fields):
        return langfuse_json.read_observation
    if zipkin_json.is_span(fields) and "binaryAnnotations" not in fields:
        return zipkin_json.read_span
    trace = fields.get("trace", fields)
    is_envelope = isinstance(trace, dict) and "trace_id" in trace
    return _envelope_span if is_envelope and ("stages" in trace or trace is not fields) else None


def refusal(fields: Fields) -> str | None:
    """Why an object that no reader takes is not read, if its form is known."""
    for keys, cause in _NOT_READ.items():
        if all(key in fields for key in keys):
            return cause
    return jaeger_json.refusal(fields)


def _envelope_span(fields: Fields) -> Span:
    return span_of(check_envelope(fields))
