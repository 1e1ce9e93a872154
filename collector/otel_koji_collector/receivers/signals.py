"""OTLP's signals: where each is sent, and how it is answered."""

from collections import Counter
from typing import Any, NamedTuple

from google.protobuf.message import Message
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceResponse,
)
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from otel_koji_collector.service.request_processor import Signal


class Endpoint(NamedTuple):
    signal: Signal
    service: str
    response: Any
    rejected_field: str

    @property
    def path(self) -> str:
        return f"/v1/{self.signal}"

    @property
    def grpc_service(self) -> str:
        return f"opentelemetry.proto.collector.{self.service}"

    def success(self, rejected: list[str]) -> Message:
        """Build the response. `rejected` has a reason for each record that was not kept."""
        if not rejected:
            whole: Message = self.response()
            return whole
        reasons = "; ".join(f"{why} ({n})" for why, n in Counter(rejected).most_common(5))
        partial = {self.rejected_field: len(rejected), "error_message": reasons}
        in_part: Message = self.response(partial_success=partial)
        return in_part


TRACES = Endpoint("traces", "trace.v1.TraceService", ExportTraceServiceResponse, "rejected_spans")
LOGS = Endpoint("logs", "logs.v1.LogsService", ExportLogsServiceResponse, "rejected_log_records")
METRICS = Endpoint(
    "metrics", "metrics.v1.MetricsService", ExportMetricsServiceResponse, "rejected_data_points"
)
ENDPOINTS = (TRACES, LOGS, METRICS)
