"""Count the data points of an OTLP metrics request, which is all that is done with one."""

from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceRequest,
)

from otel_koji.errors import BadInput
from otel_koji.spans.otlp_json import load_json

NOT_KEPT = "metrics are not kept"

# A step is every spelling of the fields that lead one level down.
_PATH = (
    ("resourceMetrics", "resource_metrics"),
    ("scopeMetrics", "scope_metrics"),
    ("metrics",),
    ("gauge", "sum", "histogram", "exponentialHistogram", "exponential_histogram", "summary"),
    ("dataPoints", "data_points"),
)


def count_protobuf(body: bytes) -> int:
    try:
        request = ExportMetricsServiceRequest.FromString(body)
    except DecodeError:
        raise BadInput("not an OTLP metrics request in protobuf") from None
    return sum(
        len(getattr(metric, kind).data_points)
        for resource in request.resource_metrics
        for scope in resource.scope_metrics
        for metric in scope.metrics
        if (kind := metric.WhichOneof("data"))
    )


def count_json(body: bytes) -> int:
    level = _objects(load_json(body))
    if any(key in part for part in level for key in ("resourceSpans", "resourceLogs")):
        raise BadInput("not an OTLP metrics request: send spans to /v1/traces, logs to /v1/logs")
    for names in _PATH:
        level = [part for held in level for name in names for part in _objects(held.get(name))]
    return len(level)


def _objects(value: Any) -> list[dict[str, Any]]:
    found = [] if value is None else value if isinstance(value, list) else [value]
    if not all(isinstance(part, dict) for part in found):
        raise BadInput("not an OTLP metrics request: a part of it is not a JSON object")
    return found
