"""Refuse a request that is within the size limit but would fill memory once parsed.

Two bytes of protobuf, or three of JSON, can become an object of a hundred bytes.
"""

from typing import Any

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from otel_koji.compression import TooLarge
from otel_koji.files.protobuf_wire import walk

MAX_VALUES = 3_000_000
MAX_SPANS = 100_000

# The first byte of every field that can hold a message, however its number is padded.
_MESSAGE_TAGS = bytes(number << 3 | 2 | padding for number in range(1, 14) for padding in (0, 128))
_SPAN_TAGS = (b"\x12", b"\x92")
_RECORDS = ("Span", "LogRecord")
# The protobuf messages that take the most memory. Each kind has the same limit as spans.
_SPAN_SIZED = ("ResourceSpans", "ScopeSpans", "Span", "ResourceLogs", "ScopeLogs", "LogRecord")


def check_json(body: bytes) -> None:
    if len(body) > MAX_VALUES and (
        body.count(b"{") + body.count(b"[") > MAX_VALUES or body.count(b",") > 2 * MAX_VALUES
    ):
        raise _too_many_values()


def check_protobuf(body: bytes, kind: Any = ExportTraceServiceRequest) -> None:
    if len(body) <= 2**20:
        return
    # A value takes two bytes, so a body this small can only have too many spans.
    is_small = len(body) <= 2 * MAX_VALUES
    # Counting tag bytes overestimates at the speed of C, and clears most larger requests.
    if not is_small and (
        sum(map(body.count, _SPAN_TAGS)) <= 5 * MAX_SPANS
        and len(body) - len(body.translate(None, _MESSAGE_TAGS)) <= MAX_VALUES // 3
    ):
        return
    messages, counts = 0, dict.fromkeys(_SPAN_SIZED, 0)
    for fields, name in enumerate(walk(body, kind.DESCRIPTOR, _RECORDS if is_small else ())):
        messages += name is not None
        if name in counts:
            counts[name] += 1
            check_span_count(counts[name])
        if messages > MAX_VALUES or fields > 3 * MAX_VALUES:
            raise _too_many_values()


def check_span_count(spans: int) -> None:
    if spans > MAX_SPANS:
        raise TooLarge(f"the request holds more than {MAX_SPANS:,} spans; send smaller batches")


def _too_many_values() -> TooLarge:
    return TooLarge(f"the request holds more than {MAX_VALUES:,} values; send smaller batches")
