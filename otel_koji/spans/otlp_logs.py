"""OTLP log records to span records, so that they are screened and stored as spans are.

A kept record becomes a span marked `koji.log`, whose parent is the span that the record names and
whose one event is the record. `Decoded.rejected` has a reason for each other record.
"""

import hashlib
import re
from collections import Counter
from typing import Any, NamedTuple

import msgspec
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from otel_koji import attributes as koji
from otel_koji.errors import BadInput
from otel_koji.spans import evaluations, log_kinds, otlp_json, otlp_proto
from otel_koji.spans.otlp_proto import Decoded, id_fault
from otel_koji.spans.record import Attributes, Event, Origin, Span
from otel_koji.spans.values import clean_text, parse_object

NOT_GENAI = "log records other than GenAI events and model usage are not kept"
NO_SPAN = "a GenAI event that names no span is not kept"
NOT_KEPT = frozenset({NOT_GENAI, NO_SPAN, evaluations.NO_SCORE})  # valid, but of no use here

_GENAI = "gen_ai."
_NAME = "event.name"  # where the name was before records had a field for it
_LOGFMT = re.compile(r'(?<!\S)([\w.]+)="?([^\s",]+)')
_MAX_LINE = 4096
_REPLY_KEYS = ("response", "result", "body")  # may hold a provider's reply as JSON text
_LATEST_NS = 2**64 - 1
_pack = msgspec.msgpack.Encoder(order="sorted").encode


class _Record(NamedTuple):
    name: str
    trace_id: str
    span_id: str
    time_ns: int
    attributes: Attributes
    body: Any
    dropped_attributes: int


class RecordReader:
    """Turns the log records of one request into spans, in their order."""

    def __init__(self) -> None:
        self._moment: tuple[str, int] = "", 0
        self._at_that_moment = Counter[bytes]()
        self._place = 0

    def from_json(self, message: dict[str, Any], origin: Origin) -> Span:
        """Raises BadInput, with the reason, for a record that is not kept."""
        attributes = otlp_json.read_attributes(message)
        record = _Record(
            _name_of(otlp_json.read_text(message, "eventName"), attributes),
            otlp_json.read_id(message, "traceId", 16),
            otlp_json.read_id(message, "spanId", 8),
            otlp_json.read_unsigned(message, "timeUnixNano", 64)
            or otlp_json.read_unsigned(message, "observedTimeUnixNano", 64),
            attributes,
            otlp_json.read_value(message.get("body"), 0),
            otlp_json.read_unsigned(message, "droppedAttributesCount"),
        )
        return self.to_span(record, origin)

    def from_protobuf(self, message: Any, origin: Origin) -> Span:
        """Raises BadInput, with the reason, for a record that is not kept."""
        attributes = otlp_proto.read_attributes(message.attributes)
        record = _Record(
            _name_of(clean_text(getattr(message, "event_name", "")), attributes),
            message.trace_id.hex(),
            message.span_id.hex(),
            message.time_unix_nano or message.observed_time_unix_nano,
            attributes,
            otlp_proto.read_value(message.body, 0),
            message.dropped_attributes_count,
        )
        return self.to_span(record, origin)

    def to_span(self, record: _Record, origin: Origin) -> Span:
        fields = _fields_of(record.body) | record.attributes
        fields.pop(_NAME, None)
        for key in _REPLY_KEYS:
            if isinstance(reply := fields.get(key), str) and '"usage"' in reply:
                fields[key] = parse_object(reply) or reply
        has_trace = not id_fault(record.trace_id, "1" * 16, "")
        kind = log_kinds.kind_of(record.name, fields, has_trace)
        if kind is None and not record.name.startswith(_GENAI):
            raise BadInput(NOT_GENAI)
        event = Event(record.name or "log", record.time_ns, fields, record.dropped_attributes)
        if kind is None:
            trace_id, parent_id = _parent_of(record, event)
        else:
            trace_id = record.trace_id if has_trace else ""
            parent_id = "" if id_fault(trace_id, record.span_id, "") else record.span_id
        # A clock that counts milliseconds gives all the messages of a prompt one time. They keep
        # their order by a nanosecond each, and two that are alike stay two.
        if (moment := (parent_id, record.time_ns)) == self._moment:
            self._place += 1
        else:
            self._moment, self._place = moment, 0
            self._at_that_moment.clear()
        content = hashlib.sha256(_pack((trace_id, parent_id, event))).digest()
        self._at_that_moment[content] += 1
        span_id = hashlib.sha256(content + b"%d" % self._at_that_moment[content]).hexdigest()[:16]
        at = event.time_ns = min(record.time_ns + self._place, _LATEST_NS)
        marks: Attributes = {koji.LOG: kind or True}
        if not trace_id:  # it has a trace to itself, until `core.screen` finds its session
            trace_id, marks[koji.ORIGINAL_TRACE_ID] = content.hex()[:32], ""
        return Span(
            trace_id, span_id, parent_id, event.name, at, at, marks, origin, events=(event,)
        )


def event_as_span(event: Event, trace_id: str, span_id: str) -> Span:
    """Make the span of a log record from an event that a file keeps apart from its span."""
    record = _Record(event.name, trace_id, span_id, event.time_ns, event.attributes, None, 0)
    return RecordReader().to_span(record, Origin())


def decode_protobuf(body: bytes, reader: RecordReader | None = None) -> Decoded:
    """Read one ExportLogsServiceRequest."""
    decoded, reader = Decoded([], []), reader or RecordReader()
    for resource_logs in otlp_proto.parse(body, ExportLogsServiceRequest).resource_logs:
        resource = otlp_proto.read_attributes(resource_logs.resource.attributes)
        for scope_logs in resource_logs.scope_logs:
            origin = Origin(
                resource,
                clean_text(scope_logs.scope.name),
                clean_text(scope_logs.scope.version),
                otlp_proto.read_attributes(scope_logs.scope.attributes),
                clean_text(resource_logs.schema_url),
                clean_text(scope_logs.schema_url),
            )
            for message in scope_logs.log_records:
                try:
                    decoded.spans.append(reader.from_protobuf(message, origin))
                except BadInput as reason:
                    decoded.rejected.append(str(reason))
    return decoded


def decode_json(body: bytes | str) -> Decoded:
    """Read one ExportLogsServiceRequest in OTLP/JSON."""
    request = otlp_json.load_json(body)
    if not isinstance(request, dict):
        raise BadInput("the request must be a JSON object")
    decoded, reader = Decoded([], []), RecordReader()
    for resource_logs in otlp_json.read_objects(request, "resourceLogs"):
        resource = otlp_json.read_resource(resource_logs)
        for scope_logs in otlp_json.read_objects(resource_logs, "scopeLogs"):
            origin = otlp_json.read_scope(scope_logs, resource)
            for message in otlp_json.read_objects(scope_logs, "logRecords"):
                try:
                    decoded.spans.append(reader.from_json(message, origin))
                except BadInput as reason:
                    decoded.rejected.append(str(reason))
    return decoded


def _name_of(field: str, attributes: Attributes) -> str:
    """Return a record's name. The attribute wins: Rust's bridge puts a source line in the field."""
    name = attributes.get(_NAME)
    return name if isinstance(name, str) and name and not field.startswith(_GENAI) else field


def _fields_of(body: Any) -> Attributes:
    """Return the fields of a record's body, which is a map, JSON text or `key=value` text."""
    if isinstance(body, dict):
        return body
    if body is None or body == "":
        return {}
    if isinstance(body, str) and "tokens=" in body and not body.startswith("{"):
        return {"content": body} | dict(_LOGFMT.findall(body[:_MAX_LINE]))
    is_json = isinstance(body, str) and body.lstrip().startswith("{")
    return (is_json and parse_object(body)) or ({} if body == "{}" else {"content": body})


def _parent_of(record: _Record, event: Event) -> tuple[str, str]:
    if not id_fault(record.trace_id, record.span_id, ""):
        return record.trace_id, record.span_id
    if event.name != evaluations.RESULT or not (response := evaluations.response_id(event)):
        raise BadInput(NO_SPAN)
    if evaluations.value_of(event) is None:
        raise BadInput(evaluations.NO_SCORE)
    # It scores a call in a trace that it does not know, so it travels in a trace of its own.
    digest = hashlib.sha256(f"response:{response}".encode()).hexdigest()
    return digest[:32], digest[32:48]
