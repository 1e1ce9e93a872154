"""OTLP log requests, built by hand."""

from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord

from otel_koji.spans.otlp_proto import write_attributes, write_value
from tests.support.span_files import START_NS


def record(name, span, attributes=None, body=None, at_ns=START_NS):
    """A record that was emitted inside `span`, or outside every span for None."""
    made = LogRecord(event_name=name, observed_time_unix_nano=at_ns)
    if span:
        made.trace_id, made.span_id = bytes.fromhex(span.trace_id), bytes.fromhex(span.span_id)
    write_attributes(made.attributes, attributes or {})
    write_value(made.body, body)
    return made


def log_request(records):
    request = ExportLogsServiceRequest()
    request.resource_logs.add().scope_logs.add().log_records.extend(records)
    return request.SerializeToString()
