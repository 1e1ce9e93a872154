"""Read an OTLP protobuf file of any size, a batch of spans at a time.

The resources and scopes are walked here. The protobuf library parses only the records in them.
"""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from opentelemetry.proto.logs.v1.logs_pb2 import ScopeLogs
from opentelemetry.proto.trace.v1.trace_pb2 import ResourceSpans, ScopeSpans

from otel_koji.errors import BadInput
from otel_koji.files import limits
from otel_koji.files.backlog import Backlog, Batch
from otel_koji.files.json_shapes import METRICS
from otel_koji.files.protobuf_wire import SIZED, measure, walk
from otel_koji.files.streams import ByteStream
from otel_koji.spans import otlp_logs, otlp_proto
from otel_koji.spans.record import Origin, Span

# ResourceSpans and ScopeSpans number their fields alike.
_HEADER, _CHILD, _SCHEMA_URL = 1, 2, 3
_LONGEST_START = 20  # a tag and a length
_NO_END = 2**70
_CUT = "the data ends in the middle of this message"
_DAMAGED = "not valid OTLP protobuf"

# Tags, each a field's number and wire type, that tell the records of one signal from the others'.
_FIRST_TEXT = 0x0A  # a span's trace id, or a metric's name
_SPAN_TAGS = frozenset({0x30, 0x39, 0x41})  # kind and times
_LOG_TAGS = frozenset({0x09, 0x10, 0x32, 0x45, 0x59})  # times, severity, attributes and flags
_METRIC_TAGS = frozenset({0x2A, 0x3A, 0x4A, 0x52, 0x5A})  # the kinds of data
_METRIC_NAME = re.compile(rb"[A-Za-z_][ -~]*")
_TELLING_FIELDS = 10

_Scope = tuple[bytes, list[bytes], int]  # its own fields, some of its spans, and their size


class ProtobufReader:
    """Reads concatenated requests. These have no borders, so problems are numbered by resource."""

    def __init__(self, stream: ByteStream, report: Callable[[int, str], None]) -> None:
        self._stream = stream
        self._report = report
        self._number = 1
        self._is_cut = self._has_metrics = False
        self._records = otlp_logs.RecordReader()

    def batches(self) -> Iterator[Batch]:
        for number, end in self._fields(_NO_END):
            if number != 1:
                self._problem(f"{_DAMAGED}; the rest is not read")
                return
            yield from self._resource(end)
            self._number += 1

    def _resource(self, end: int) -> Iterator[Batch]:
        self._enter()
        self._records = otlp_logs.RecordReader()
        own: dict[int, bytes] = {}
        with Backlog[_Scope]() as scopes:
            for number, field_end in self._fields(end):
                if number == _CHILD:
                    self._scope(field_end, scopes)
                elif number in (_HEADER, _SCHEMA_URL):
                    own[number] = self._take(field_end, ResourceSpans.DESCRIPTOR)
            header = b"".join(own.values())
            resource = self._origin(header)
            for parts, _ in scopes.batches():
                for scope, messages, size in parts:
                    spans = self._decode(scope, messages)
                    for span in spans:
                        span.origin.resource = resource.resource
                        span.origin.resource_schema_url = resource.resource_schema_url
                    yield spans, size + len(header)

    def _scope(self, end: int, scopes: Backlog[_Scope]) -> None:
        self._enter()
        own: dict[int, bytes] = {}
        with Backlog[bytes]() as spans:
            for number, field_end in self._fields(end):
                if number == _CHILD:
                    message = self._take(field_end, ScopeSpans.DESCRIPTOR)
                    spans.add(message, len(message))
                elif number in (_HEADER, _SCHEMA_URL):
                    own[number] = self._take(field_end, ScopeSpans.DESCRIPTOR)
            header = b"".join(own.values())
            for messages, size in spans.batches():
                scopes.add((header, messages, size + len(header)), size + len(header))

    def _fields(self, end: int) -> Iterator[tuple[int, int]]:
        """Yield the number and end of each sized field, with the stream at the field's tag."""
        stream = self._stream
        while stream.position < end and not self._is_cut:
            head = stream.peek(_LONGEST_START)
            if not head and end == _NO_END:
                return
            try:
                tag, _, size = measure(head, 0)
            except IndexError:
                self._cut()
                return
            except ValueError:
                size = None
            if size is None or stream.position + size > end:
                self._problem(f"{_DAMAGED}; the rest of the message is not read")
                return
            field_end = stream.position + size
            if tag & 7 == SIZED or end == _NO_END:
                yield tag >> 3 if tag & 7 == SIZED else 0, field_end
            if not stream.skip_to(field_end):
                self._cut()

    def _enter(self) -> None:
        self._stream.read(measure(self._stream.peek(_LONGEST_START), 0)[1])

    def _take(self, end: int, parent: Any) -> bytes:
        """Read a whole field with its tag. Return b"" if it is cut short or over a limit."""
        size = end - self._stream.position
        if size > limits.MAX_SPAN_BYTES:
            self._problem(limits.TOO_LARGE)
            return b""
        field = self._stream.read(size)
        if size > limits.MAX_SPAN_VALUES:
            is_log = parent is ScopeSpans.DESCRIPTOR and _signal_of(field) == "logs"
            if cause := _refusal(field, ScopeLogs.DESCRIPTOR if is_log else parent):
                self._problem(cause)
                return b""
        return field if len(field) == size else b""

    def _origin(self, header: bytes) -> Origin:
        try:
            return otlp_proto.decode_resource(_sized(1, header))
        except BadInput:
            self._problem(f"a resource is {_DAMAGED}; its spans are read without it")
            return Origin()

    def _decode(self, scope: bytes, messages: list[bytes]) -> list[Span]:
        signal = _signal_of(next(filter(None, messages), b""))
        if signal == "metrics":
            if not self._has_metrics:
                self._problem(METRICS)
            self._has_metrics = True
            return []
        request = _sized(1, _sized(_CHILD, scope + b"".join(messages)))
        try:
            if signal == "logs":
                decoded = otlp_logs.decode_protobuf(request, self._records)
            else:
                decoded = otlp_proto.decode(request)
        except BadInput:
            if len(messages) > 1:
                middle = len(messages) // 2
                halves = messages[:middle], messages[middle:]
                return [span for half in halves for span in self._decode(scope, half)]
            self._problem(f"a span or its scope is {_DAMAGED}")
            return []
        for cause in decoded.rejected:
            self._problem(cause)
        return decoded.spans

    def _cut(self) -> None:
        if not self._is_cut:
            self._problem(_CUT)
        self._is_cut = True

    def _problem(self, cause: str) -> None:
        self._report(self._number, cause)


def _signal_of(field: bytes) -> str:
    """Tell a span, a log record and a metric apart. Only the record's own fields differ."""
    values: dict[int, bytes] = {}
    try:
        position = measure(field, 0)[1]
        for _ in range(_TELLING_FIELDS):
            tag, start, position = measure(field, position)
            values.setdefault(tag, field[start : min(position, start + 256)])
    except (IndexError, ValueError):
        pass  # its end, or damage that the library will name
    if not _SPAN_TAGS.isdisjoint(values):
        return "traces"
    if _FIRST_TEXT not in values:
        return "traces" if _LOG_TAGS.isdisjoint(values) else "logs"
    is_metric = _METRIC_NAME.fullmatch(values[_FIRST_TEXT]) and not _METRIC_TAGS.isdisjoint(values)
    return "metrics" if is_metric else "traces"


def _sized(number: int, content: bytes) -> bytes:
    start, size = bytearray([number << 3 | SIZED]), len(content)
    while size >= 0x80:
        start.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*start, size]) + content


def _refusal(field: bytes, descriptor: Any) -> str | None:
    """Say why a large field must not be parsed, if there is a reason."""
    try:
        has_too_many = any(
            True for _ in islice(walk(field, descriptor), limits.MAX_SPAN_VALUES, None)
        )
    except BadInput:
        return f"a span or its scope is {_DAMAGED}"
    return limits.TOO_MANY_VALUES if has_too_many else None
