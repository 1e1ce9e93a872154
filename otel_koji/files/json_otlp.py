"""The resources of an OTLP/JSON request of any size, whether it holds spans or log records."""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from otel_koji.files.backlog import Backlog, Batch
from otel_koji.files.json_cursor import UNREAD, JsonCursor
from otel_koji.spans import jaeger_json, otlp_json
from otel_koji.spans.otlp_logs import RecordReader
from otel_koji.spans.record import Origin, Span

# `batches` is Tempo's name, and the instrumentation library is the scope before OTLP 0.15.
RESOURCES = ("resourceSpans", "resource_spans", "batches", "resourceLogs", "resource_logs")
_SCOPES = (
    *("scopeSpans", "scope_spans", "scopeLogs", "scope_logs"),
    *("instrumentationLibrarySpans", "instrumentation_library_spans"),
)
_LOGS = ("logRecords", "log_records")
_ORIGIN_KEYS = (
    *("resource", "scope", "schemaUrl", "schema_url"),
    *("instrumentationLibrary", "instrumentation_library"),
)
_NO_ORIGIN = Origin()

_Scope = tuple[Origin, list[Span], int]


def read_resource(cursor: JsonCursor, *, from_jaeger: bool) -> Iterator[Batch]:
    line, own_size = cursor.line, 0
    own: dict[str, Any] = {}
    with Backlog[_Scope]() as scopes:
        for key in cursor.members():
            if key in _SCOPES:
                for _ in cursor.objects(key):
                    _scope(cursor, scopes)
            else:
                own_size += _keep_origin_field(cursor, key, own)
        resource = cursor.read(line, otlp_json.read_resource, own) or _NO_ORIGIN
        for parts, _ in scopes.batches():
            for scope, spans, size in parts:
                origin = replace(
                    scope,
                    resource=resource.resource,
                    resource_schema_url=resource.resource_schema_url,
                )
                for span in spans:
                    span.origin = origin
                    if from_jaeger:
                        jaeger_json.restore(span.attributes)
                yield spans, size + own_size


def _scope(cursor: JsonCursor, scopes: Backlog[_Scope]) -> None:
    line, own_size = cursor.line, 0
    own: dict[str, Any] = {}
    with Backlog[Span]() as waiting:
        for key in cursor.members():
            if key != "spans" and key not in _LOGS:
                own_size += _keep_origin_field(cursor, key, own)
                continue
            reader = otlp_json.read_span if key == "spans" else RecordReader().from_json
            for _ in cursor.objects(key):
                start, span_line = cursor.offset, cursor.line
                if span := cursor.read(span_line, reader, cursor.value(), _NO_ORIGIN):
                    waiting.add(span, cursor.offset - start)
        scope = cursor.read(line, otlp_json.read_scope, own, _NO_ORIGIN) or _NO_ORIGIN
        for spans, size in waiting.batches():
            scopes.add((scope, spans, size + own_size), size + own_size)


def _keep_origin_field(cursor: JsonCursor, key: str, own: dict[str, Any]) -> int:
    start, value = cursor.offset, cursor.value()
    if key not in _ORIGIN_KEYS or value is UNREAD:
        return 0
    own[key] = value
    return cursor.offset - start
