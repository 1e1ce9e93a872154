"""Refuse a request that is within the size limit but would fill memory once parsed.

Two bytes of protobuf or three of JSON can stand for an object of a hundred.
"""

from typing import Any

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from otel_koji.compression import TooLarge
from otel_koji.errors import BadInput

MAX_VALUES = 3_000_000
MAX_SPANS = 100_000

# The first byte of every field that can hold a message, however its number is padded.
_MESSAGE_TAGS = bytes(number << 3 | 2 | padding for number in range(1, 14) for padding in (0, 128))
_SPAN_TAGS = (b"\x12", b"\x92")
# The parts that take the most memory count as spans.
_SPAN_SIZED = ("ResourceSpans", "ScopeSpans", "Span", "ResourceLogs", "ScopeLogs", "LogRecord")


def check_json(body: bytes) -> None:
    if len(body) > MAX_VALUES and (
        body.count(b"{") + body.count(b"[") > MAX_VALUES or body.count(b",") > 2 * MAX_VALUES
    ):
        raise TooLarge(f"the request holds more than {MAX_VALUES:,} values; send smaller batches")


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
    try:
        _walk(body, kind, into_spans=not is_small)
    except IndexError:
        return  # cut short; the parser will say so


def check_span_count(spans: int) -> None:
    if spans > MAX_SPANS:
        raise TooLarge(f"the request holds more than {MAX_SPANS:,} spans; send smaller batches")


def _walk(body: bytes, kind: Any, *, into_spans: bool) -> None:
    position = values = steps = 0
    large = dict.fromkeys(_SPAN_SIZED, 0)
    stack: list[tuple[int, Any]] = [(len(body), kind.DESCRIPTOR)]
    while stack:
        end, descriptor = stack[-1]
        if position >= end:
            stack.pop()
            continue
        tag, position = _varint(body, position)
        wire_type, steps = tag & 7, steps + 1
        if wire_type == 0:
            position = _varint(body, position)[1]
        elif wire_type == 3:
            # The parser skips a group unread, so its bytes could lead this walk astray.
            raise BadInput("not an OTLP request: it holds a protobuf group")
        elif wire_type != 2:
            position += {1: 8, 5: 4}.get(wire_type, 0)
        else:
            length, position = _varint(body, position)
            field = descriptor.fields_by_number.get(tag >> 3) if tag < 2**31 else None
            if field is None or (inner := field.message_type) is None:
                position += length
            else:
                values += 1
                if into_spans or inner.name not in ("Span", "LogRecord"):
                    stack.append((position + length, inner))
                else:
                    position += length
                if inner.name in large:
                    large[inner.name] += 1
                    check_span_count(large[inner.name])
        if values > MAX_VALUES or steps > 3 * MAX_VALUES or len(stack) > 1000:
            raise TooLarge(
                f"the request holds more than {MAX_VALUES:,} values, or nests too deeply"
            )


def _varint(body: bytes, position: int) -> tuple[int, int]:
    value = shift = 0
    while (byte := body[position]) & 128:
        value |= (byte & 127) << shift
        position, shift = position + 1, shift + 7
        if shift > 63:
            raise IndexError
    return value | byte << shift, position + 1
