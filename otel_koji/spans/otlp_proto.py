"""OTLP protobuf to span records and back."""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple
from zlib import crc32

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from otel_koji.errors import BadInput
from otel_koji.spans.record import Attributes, Event, Link, Origin, Span
from otel_koji.spans.values import MAX_NESTING, TOO_DEEP, clean_text

_NO_TRACE = "0" * 32
_NO_SPAN = "0" * 16


class Decoded(NamedTuple):
    """The valid spans of a request, and a reason for each invalid one."""

    spans: list[Span]
    rejected: list[str]


def id_fault(trace_id: str, span_id: str, parent_id: str) -> str | None:
    """Say why a span with these hex ids is invalid, if it is."""
    if len(trace_id) != 32 or trace_id == _NO_TRACE:
        return "a trace id must be 16 bytes and not all zeros"
    if len(span_id) != 16 or span_id == _NO_SPAN:
        return "a span id must be 8 bytes and not all zeros"
    if len(parent_id) not in (0, 16):
        return "a parent span id must be 8 bytes or empty"
    return None


def decode(body: bytes) -> Decoded:
    """Read one ExportTraceServiceRequest."""
    return read(parse(body))


def read(request: Any, share: tuple[int, int] = (0, 1)) -> Decoded:
    """Read a parsed request, or with `share` the n-th of so many sets of its traces."""
    mine, shares = share
    spans: list[Span] = []
    rejected: list[str] = []
    for resource_spans in request.resource_spans:
        resource = read_attributes(resource_spans.resource.attributes)
        for scope_spans in resource_spans.scope_spans:
            scope = scope_spans.scope
            origin = Origin(
                resource,
                clean_text(scope.name),
                clean_text(scope.version),
                read_attributes(scope.attributes),
                clean_text(resource_spans.schema_url),
                clean_text(scope_spans.schema_url),
            )
            for message in scope_spans.spans:
                trace_id = message.trace_id
                if shares > 1 and crc32(trace_id) % shares != mine:
                    continue
                ids = trace_id.hex(), message.span_id.hex(), message.parent_span_id.hex()
                if fault := id_fault(*ids):
                    rejected.append(fault)
                else:
                    spans.append(_read_span(message, origin, *ids))
    return Decoded(spans, rejected)


def decode_resource(body: bytes) -> Origin:
    """Read the first resource of a request, which need hold no span."""
    resource_spans = parse(body).resource_spans[0]
    attributes = read_attributes(resource_spans.resource.attributes)
    return Origin(attributes, resource_schema_url=clean_text(resource_spans.schema_url))


def _read_span(message: Any, origin: Origin, trace_id: str, span_id: str, parent_id: str) -> Span:
    status, events, links = message.status, message.events, message.links
    return Span(
        trace_id,
        span_id,
        "" if parent_id == _NO_SPAN else parent_id,
        message.name.replace("\0", "\ufffd"),
        message.start_time_unix_nano,
        message.end_time_unix_nano,
        read_attributes(message.attributes),
        origin,
        max(message.kind, 0),  # protobuf lets any number through as an enum
        max(status.code, 0),
        status.message.replace("\0", "\ufffd"),
        message.flags,
        tuple(map(_read_event, events)) if events else (),
        tuple(map(_read_link, links)) if links else (),
        message.trace_state.replace("\0", "\ufffd"),
        message.dropped_attributes_count,
        message.dropped_events_count,
        message.dropped_links_count,
    )


def _read_event(event: Any) -> Event:
    attributes = read_attributes(event.attributes)
    name = clean_text(event.name)
    return Event(name, event.time_unix_nano, attributes, event.dropped_attributes_count)


def _read_link(link: Any) -> Link:
    return Link(
        link.trace_id.hex(),
        link.span_id.hex(),
        read_attributes(link.attributes),
        clean_text(link.trace_state),
        link.flags,
        link.dropped_attributes_count,
    )


def read_attributes(pairs: Any, depth: int = 0) -> Attributes:
    # The hottest loop of ingest. Most values are text, and protobuf has already refused
    # surrogates, so only NUL is left to replace. A slice is faster than the container's iterator.
    attributes = {}
    for pair in pairs[:]:
        key, value = pair.key, pair.value
        if "\0" in key:
            key = clean_text(key)
        text = value.string_value
        if text and "\0" not in text:
            attributes[key] = text
        else:
            attributes[key] = value.int_value or read_value(value, depth)
    return attributes


def read_value(value: Any, depth: int) -> Any:
    match value.WhichOneof("value"):
        case "int_value":
            return value.int_value
        case "string_value":
            return clean_text(value.string_value)
        case "array_value" | "kvlist_value" if depth >= MAX_NESTING:
            return TOO_DEEP
        case "array_value":
            items = value.array_value.values[:]
            if items and items[0].double_value:  # an embedding, with thousands of numbers
                return [item.double_value or read_value(item, depth + 1) for item in items]
            return [read_value(item, depth + 1) for item in items]
        case "kvlist_value":
            return read_attributes(value.kvlist_value.values, depth + 1)
        case None:
            return None
        case field:
            return getattr(value, field)


def parse(body: bytes, kind: Any = ExportTraceServiceRequest) -> Any:
    """Parse an OTLP request of the given class."""
    try:
        return kind.FromString(body)
    except DecodeError:
        pass
    # Some producers cut text in the middle of a character. Protobuf then refuses the whole
    # batch, so read it again with every string as bytes and repair those.
    try:
        lenient = _lenient_request(kind.DESCRIPTOR).FromString(body)
        _repair_text(lenient, kind.DESCRIPTOR)
        return kind.FromString(lenient.SerializeToString())
    except DecodeError as error:
        signal = kind.__name__.removeprefix("Export").removesuffix("ServiceRequest").lower()
        raise BadInput(f"not a valid OTLP protobuf {signal} request: {error}") from None


@cache
def _lenient_request(request: Any) -> Any:
    pool = descriptor_pool.DescriptorPool()

    def relax(message: descriptor_pb2.DescriptorProto) -> None:
        for field in message.field:
            if field.type == field.TYPE_STRING:
                field.type = field.TYPE_BYTES
        for nested in message.nested_type:
            relax(nested)

    def add(file: Any) -> None:
        for dependency in file.dependencies:
            add(dependency)
        copy = descriptor_pb2.FileDescriptorProto.FromString(file.serialized_pb)
        for message in copy.message_type:
            relax(message)
        pool.Add(copy)

    add(request.file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(request.full_name))


def _repair_text(message: Any, strict: Any) -> None:
    for field, value in message.ListFields():
        original = strict.fields_by_name[field.name]
        if original.message_type:
            for item in [value] if hasattr(value, "ListFields") else value:
                _repair_text(item, original.message_type)
        elif original.type == original.TYPE_STRING and isinstance(value, bytes):
            setattr(message, field.name, value.decode(errors="replace").encode())


def by_origin(spans: Iterable[Span]) -> list[tuple[Origin, list[Span]]]:
    """Group spans by resource and scope, as OTLP nests them."""
    groups: dict[str, tuple[Origin, list[Span]]] = {}
    previous, members = None, list[Span]()
    for span in spans:
        if span.origin is not previous:
            previous = span.origin
            members = groups.setdefault(repr(previous), (previous, []))[1]
        members.append(span)
    return list(groups.values())


def encode(spans: Iterable[Span]) -> ExportTraceServiceRequest:
    """Write spans as one ExportTraceServiceRequest."""
    request = ExportTraceServiceRequest()
    for origin, members in by_origin(spans):
        resource_spans = request.resource_spans.add(schema_url=origin.resource_schema_url)
        write_attributes(resource_spans.resource.attributes, origin.resource)
        scope_spans = resource_spans.scope_spans.add(schema_url=origin.scope_schema_url)
        scope_spans.scope.name = origin.scope_name
        scope_spans.scope.version = origin.scope_version
        write_attributes(scope_spans.scope.attributes, origin.scope_attributes)
        for span in members:
            _write_span(scope_spans.spans, span)
    return request


def _write_span(target: Any, span: Span) -> None:
    message = target.add(
        trace_id=bytes.fromhex(span.trace_id),
        span_id=bytes.fromhex(span.span_id),
        parent_span_id=bytes.fromhex(span.parent_id),
        trace_state=span.trace_state,
        flags=span.flags,
        name=span.name,
        kind=span.kind,
        start_time_unix_nano=span.start_ns,
        end_time_unix_nano=max(span.end_ns, 0),
        dropped_attributes_count=span.dropped_attributes,
        dropped_events_count=span.dropped_events,
        dropped_links_count=span.dropped_links,
    )
    message.status.code = span.status
    message.status.message = span.status_message
    write_attributes(message.attributes, span.attributes)
    for event in span.events:
        added = message.events.add(
            name=event.name,
            time_unix_nano=event.time_ns,
            dropped_attributes_count=event.dropped_attributes,
        )
        write_attributes(added.attributes, event.attributes)
    for link in span.links:
        added = message.links.add(
            trace_id=bytes.fromhex(link.trace_id),
            span_id=bytes.fromhex(link.span_id),
            trace_state=link.trace_state,
            flags=link.flags,
            dropped_attributes_count=link.dropped_attributes,
        )
        write_attributes(added.attributes, link.attributes)


def write_attributes(target: Any, attributes: Attributes) -> None:
    """Fill a repeated KeyValue field."""
    for key, value in attributes.items():
        write_value(target.add(key=key).value, value)


def write_value(target: Any, value: Any) -> None:
    """Fill an AnyValue."""
    if isinstance(value, str):
        target.string_value = value
    elif isinstance(value, bool):
        target.bool_value = value
    elif isinstance(value, int):
        target.int_value = value
    elif isinstance(value, float):
        target.double_value = value
    elif isinstance(value, bytes):
        target.bytes_value = value
    elif isinstance(value, dict):
        target.kvlist_value.SetInParent()
        write_attributes(target.kvlist_value.values, value)
    elif value is not None:
        target.array_value.SetInParent()
        for item in value:
            write_value(target.array_value.values.add(), item)
