"""The spans in JSON text: OTLP, Jaeger, the console exporter and envelopes, in any mixture."""

from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

from msgspec.structs import replace

from otel_koji.errors import BadInput
from otel_koji.files import limits
from otel_koji.files.backlog import Backlog, Batch
from otel_koji.files.json_cursor import UNREAD, JsonCursor
from otel_koji.runs.envelope_check import check_envelope
from otel_koji.runs.imported import span_of
from otel_koji.spans import console_json, jaeger_json, otlp_json
from otel_koji.spans.record import Origin, Span

Result = TypeVar("Result")
Fields = dict[str, Any]

_RESOURCES = ("resourceSpans", "resource_spans")
# The last two are the names from before OTLP 0.15.
_SCOPES = (
    "scopeSpans",
    "scope_spans",
    "instrumentationLibrarySpans",
    "instrumentation_library_spans",
)
_ORIGIN_KEYS = ("resource", "scope", "schemaUrl", "schema_url")
_WRAPPERS = ("data", "result")  # of Jaeger's replies, and of a finished Koji job
_OTHER_SIGNALS = {"resourceLogs", "resource_logs", "resourceMetrics", "resource_metrics"}
_RECORD_KEYS = {
    *console_json.KEYS,
    *("trace", "otel_trace_id", "error", "revision", "incomplete"),
    *("version", "trace_id", "status", "started_at", "completed_at", "duration_ms", "stages"),
    *("processes", "errors"),
}
_NOT_SPANS = "JSON, but not OTLP, Jaeger or console spans, nor an envelope"
_NO_ORIGIN = Origin()


class JsonRecords:
    def __init__(self, chunks: Iterator[str], report: Callable[[int, str], None]) -> None:
        self._cursor = JsonCursor(chunks, report)
        self._report = report
        self._last_stranger = 0

    def batches(self) -> Iterator[Batch]:
        cursor = self._cursor
        leftovers = ","
        while mark := cursor.peek():
            start = cursor.offset
            if mark in leftovers:
                cursor.step()
            elif not cursor.at_container():
                self._report(cursor.line, "not JSON, or not the start of an object or array")
                cursor.skip_line()
            else:
                yield from self._records(0, "")
            if cursor.broken:
                if cursor.offset == start:
                    cursor.step()
                cursor.recover()
                leftovers = ",]}"  # of the array that the damage was in

    def _records(self, depth: int, wrapper: str) -> Generator[Batch, None, bool]:
        """Read any value, and return whether it held a record. Under a wrapper, it need not."""
        cursor = self._cursor
        mark, line = cursor.peek(), cursor.line
        if mark not in ("[", "{") or (wrapper and depth >= limits.MAX_WRAPPERS):
            found = cursor.value() is UNREAD
        elif depth >= limits.MAX_WRAPPERS:
            cursor.abandon(f"arrays are nested deeper than the limit of {limits.MAX_WRAPPERS}")
            found = False
        elif mark == "{":
            found = yield from self._object(depth, wrapper)
        else:
            found, is_empty = False, True
            for _ in cursor.items(of_records=True):
                found |= yield from self._records(depth + 1, wrapper)
                is_empty = False
            return found or is_empty
        if not (found or wrapper or cursor.broken) and line != self._last_stranger:
            self._last_stranger = line
            self._report(line, _NOT_SPANS)
        return found

    def _object(self, depth: int, wrapper: str) -> Generator[Batch, None, bool]:
        cursor = self._cursor
        line, size = cursor.line, 0
        fields: Fields = {}
        found, is_empty = False, True
        with Backlog[tuple[Span, str]]() as jaeger_spans:
            for key in cursor.members():
                is_empty = False
                if key in _RESOURCES:
                    found = True
                    for _ in self._objects(key):
                        yield from self._resource(from_jaeger=wrapper == "result")
                elif key in _WRAPPERS:
                    found |= yield from self._records(depth + 1, key)
                elif key == "spans" and cursor.peek() == "[":
                    found |= self._jaeger_spans(jaeger_spans)
                else:
                    start, value = cursor.offset, cursor.value()
                    if key in _OTHER_SIGNALS:
                        found = True
                        self._report(line, "OTLP logs or metrics, not spans")
                    elif key in _RECORD_KEYS:
                        size += cursor.offset - start
                        is_kept = size <= limits.MAX_SPAN_BYTES or value is UNREAD
                        fields[key] = value if is_kept else None
            yield from self._with_processes(jaeger_spans, fields, line, size)
        if cursor.broken or any(value is UNREAD for value in fields.values()):
            return True
        if size > limits.MAX_SPAN_BYTES:
            self._report(line, limits.TOO_LARGE)
        elif reader := _reader_of(fields):
            if span := self._read(line, reader, fields):
                yield [span], size
        elif not found and (refusal := jaeger_json.refusal(fields)):
            self._report(line, refusal)
        else:
            return found or (is_empty and not wrapper)  # `{}` is an empty OTLP request
        return True

    def _resource(self, from_jaeger: bool) -> Iterator[Batch]:
        cursor = self._cursor
        line, own_size = cursor.line, 0
        own: Fields = {}
        with Backlog[tuple[Origin, list[Span], int]]() as scopes:
            for key in cursor.members():
                if key in _SCOPES:
                    for _ in self._objects(key):
                        self._scope(scopes)
                else:
                    own_size += self._keep_origin_field(key, own)
            resource = self._read(line, otlp_json.read_resource, own) or _NO_ORIGIN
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

    def _scope(self, scopes: Backlog[tuple[Origin, list[Span], int]]) -> None:
        cursor = self._cursor
        line, own_size = cursor.line, 0
        own: Fields = {}
        with Backlog[Span]() as waiting:
            for key in cursor.members():
                if key != "spans":
                    own_size += self._keep_origin_field(key, own)
                    continue
                for _ in self._objects(key):
                    start, span_line = cursor.offset, cursor.line
                    if span := self._read(span_line, _otlp_span, cursor.value()):
                        waiting.add(span, cursor.offset - start)
            scope = self._read(line, _otlp_scope, own) or _NO_ORIGIN
            for spans, size in waiting.batches():
                scopes.add((scope, spans, size + own_size), size + own_size)

    def _keep_origin_field(self, key: str, own: Fields) -> int:
        start, value = self._cursor.offset, self._cursor.value()
        if key not in _ORIGIN_KEYS or value is UNREAD:
            return 0
        own[key] = value
        return self._cursor.offset - start

    def _jaeger_spans(self, waiting: Backlog[tuple[Span, str]]) -> bool:
        """Other programs have a `spans` key too, so only Jaeger's spelling counts."""
        cursor, found = self._cursor, False
        for _ in cursor.items():
            start, line, message = cursor.offset, cursor.line, cursor.value()
            found = found or (isinstance(message, dict) and "spanID" in message)
            if found and (span := self._read(line, jaeger_json.read_span, message)):
                waiting.add((span, jaeger_json.process_id(message)), cursor.offset - start)
        return found

    def _with_processes(
        self, waiting: Backlog[tuple[Span, str]], trace: Fields, line: int, own_size: int
    ) -> Iterator[Batch]:
        resources = None
        for pairs, size in waiting.batches():
            if resources is None:
                resources = self._read(line, jaeger_json.read_processes, trace.get("processes"))
                resources = resources or {}
            yield jaeger_json.with_resources(pairs, resources), size + own_size

    def _objects(self, name: str) -> Iterator[None]:
        """Stop at each object of the list here."""
        cursor = self._cursor
        cause = f"{name} must be a list of objects"
        if cursor.peek() != "[":
            line, value = cursor.line, cursor.value()
            if value is not None and value is not UNREAD:
                self._report(line, cause)
            return
        for _ in cursor.items():
            if cursor.peek() == "{":
                yield
            elif cursor.value() is not UNREAD:
                self._report(cursor.line, cause)

    def _read(self, line: int, reader: Callable[[Any], Result], value: Any) -> Result | None:
        try:
            return None if value is UNREAD else reader(value)
        except BadInput as error:
            self._report(line, str(error))
            return None


def _reader_of(fields: Fields) -> Callable[[Fields], Span] | None:
    if console_json.is_span(fields):
        return console_json.read_span
    trace = fields.get("trace", fields)
    is_envelope = isinstance(trace, dict) and "trace_id" in trace
    return _envelope_span if is_envelope and ("stages" in trace or trace is not fields) else None


def _envelope_span(fields: Fields) -> Span:
    return span_of(check_envelope(fields))


def _otlp_span(message: Fields) -> Span:
    return otlp_json.read_span(message, _NO_ORIGIN)


def _otlp_scope(scope_spans: Fields) -> Origin:
    return otlp_json.read_scope(scope_spans, _NO_ORIGIN)
