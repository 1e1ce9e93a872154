"""OTLP/JSON to span records and back.

Beyond the specification, the reader takes what protobuf's own JSON printer writes: base64 ids,
snake_case keys and named enums.
"""

import base64
import json
from collections.abc import Iterable
from typing import Any

import msgspec

from otel_koji.errors import BadInput
from otel_koji.spans.otlp_proto import Decoded, by_origin, id_fault
from otel_koji.spans.record import Attributes, Event, Link, Origin, Span
from otel_koji.spans.values import MAX_NESTING, TOO_DEEP, clean_text, clean_value, json_safe

_KINDS = ("UNSPECIFIED", "INTERNAL", "SERVER", "CLIENT", "PRODUCER", "CONSUMER")
_ENUMS = {f"SPAN_KIND_{name}": number for number, name in enumerate(_KINDS)} | {
    f"STATUS_CODE_{name}": number for number, name in enumerate(("UNSET", "OK", "ERROR"))
}
_SNAKE_CASE = {
    name: "".join(f"_{c.lower()}" if c.isupper() else c for c in name)
    for name in (
        *("resourceSpans", "scopeSpans", "schemaUrl", "traceId", "spanId", "parentSpanId"),
        *("traceState", "startTimeUnixNano", "endTimeUnixNano", "timeUnixNano"),
        *("droppedAttributesCount", "droppedEventsCount", "droppedLinksCount"),
        *("resourceLogs", "scopeLogs", "logRecords", "eventName", "observedTimeUnixNano"),
        "instrumentationLibrary",
    )
}


def load_json(body: bytes | str) -> Any:
    try:
        return msgspec.json.decode(body)
    except RecursionError:
        raise BadInput("the JSON is nested too deeply") from None
    except (ValueError, msgspec.DecodeError):
        pass
    # The slower parser also takes half an emoji and a bare NaN, which real senders write.
    try:
        return json.loads(body if isinstance(body, str) else body.decode("utf-8-sig", "replace"))
    except RecursionError:
        raise BadInput("the JSON is nested too deeply") from None
    except ValueError as error:
        raise BadInput(f"not valid JSON: {error}") from None


def decode(body: bytes | str) -> Decoded:
    return read_request(load_json(body))


def read_request(request: Any) -> Decoded:
    """Read one parsed ExportTraceServiceRequest."""
    decoded = Decoded([], [])
    for resource_spans in read_objects(_object(request, "the request"), "resourceSpans"):
        resource = read_resource(resource_spans)
        for scope_spans in read_objects(resource_spans, "scopeSpans"):
            origin = read_scope(scope_spans, resource)
            for message in read_objects(scope_spans, "spans"):
                try:
                    decoded.spans.append(read_span(message, origin))
                except BadInput as fault:
                    decoded.rejected.append(str(fault))
    return decoded


def read_resource(resource_spans: dict[str, Any]) -> Origin:
    attributes = read_attributes(_object(resource_spans.get("resource"), "resource"))
    return Origin(attributes, resource_schema_url=read_text(resource_spans, "schemaUrl"))


def read_scope(scope_spans: dict[str, Any], resource: Origin) -> Origin:
    scope = _object(
        scope_spans.get("scope") or _field(scope_spans, "instrumentationLibrary"), "scope"
    )
    return Origin(
        resource.resource,
        read_text(scope, "name"),
        read_text(scope, "version"),
        read_attributes(scope),
        resource.resource_schema_url,
        read_text(scope_spans, "schemaUrl"),
    )


def read_span(message: dict[str, Any], origin: Origin) -> Span:
    trace_id, span_id = read_id(message, "traceId", 16), read_id(message, "spanId", 8)
    parent_id = read_id(message, "parentSpanId", 8)
    if fault := id_fault(trace_id, span_id, parent_id):
        raise BadInput(fault)
    status = _object(message.get("status"), "status")
    return Span(
        trace_id,
        span_id,
        parent_id if parent_id.strip("0") else "",
        read_text(message, "name"),
        read_unsigned(message, "startTimeUnixNano", 64),
        read_unsigned(message, "endTimeUnixNano", 64),
        read_attributes(message),
        origin,
        read_unsigned(message, "kind", 31),
        read_unsigned(status, "code", 31),
        read_text(status, "message"),
        read_unsigned(message, "flags"),
        tuple(map(_event, read_objects(message, "events"))),
        tuple(map(_link, read_objects(message, "links"))),
        read_text(message, "traceState"),
        read_unsigned(message, "droppedAttributesCount"),
        read_unsigned(message, "droppedEventsCount"),
        read_unsigned(message, "droppedLinksCount"),
    )


def _event(event: dict[str, Any]) -> Event:
    return Event(
        read_text(event, "name"),
        read_unsigned(event, "timeUnixNano", 64),
        read_attributes(event),
        read_unsigned(event, "droppedAttributesCount"),
    )


def _link(link: dict[str, Any]) -> Link:
    return Link(
        read_id(link, "traceId", 16),
        read_id(link, "spanId", 8),
        read_attributes(link),
        read_text(link, "traceState"),
        read_unsigned(link, "flags"),
        read_unsigned(link, "droppedAttributesCount"),
    )


def _field(message: dict[str, Any], name: str) -> Any:
    value = message.get(name)
    return message.get(_SNAKE_CASE.get(name, name)) if value is None else value


def _object(value: Any, name: str) -> dict[str, Any]:
    if value is None and name != "the request":
        return {}
    if not isinstance(value, dict):
        raise BadInput(f"{name} must be a JSON object")
    return value


def read_objects(message: dict[str, Any], name: str) -> list[dict[str, Any]]:
    items = _field(message, name)
    if items is None:
        return []
    if not isinstance(items, list) or not all(type(item) is dict for item in items):
        raise BadInput(f"{name} must be a list of objects")
    return items


def read_text(message: dict[str, Any], name: str) -> str:
    value = _field(message, name)
    if value is not None and not isinstance(value, str):
        raise BadInput(f"{name} must be a string")
    return clean_text(value or "")


def read_unsigned(message: dict[str, Any], name: str, bits: int = 32) -> int:
    value = _field(message, name)
    try:
        number = _integer(_ENUMS.get(value, value) or 0)
    except (ValueError, TypeError, OverflowError):
        number = -1
    if not 0 <= number < 2**bits:
        raise BadInput(f"{name} must be a whole number from 0 to 2^{bits} - 1")
    return number


def _integer(value: Any) -> int:
    try:
        return int(value)
    except ValueError:
        return int(float(value))  # "1e3" and "12.0" are integers to protobuf


def read_id(message: dict[str, Any], name: str, size: int) -> str:
    value = read_text(message, name)
    try:
        # The lengths differ, so neither spelling can pass for the other.
        is_base64 = len(value) != 2 * size and value.endswith("=")
        return (_base64(value) if is_base64 else bytes.fromhex(value)).hex()
    except ValueError:
        raise BadInput(f"{name} must be {2 * size} hex digits") from None


def _base64(value: str) -> bytes:
    return base64.b64decode(value.rstrip("=").replace("-", "+").replace("_", "/") + "==")


def read_attributes(
    message: dict[str, Any], name: str = "attributes", depth: int = 0
) -> Attributes:
    return {
        read_text(pair, "key"): read_value(pair.get("value"), depth)
        for pair in read_objects(message, name)
    }


def read_value(value: Any, depth: int) -> Any:
    for kind, item in _object(value, "an attribute's value").items():
        if item is None:
            continue
        try:
            match kind:
                case "stringValue" | "string_value" | "boolValue" | "bool_value":
                    return clean_value(item, depth)
                case "intValue" | "int_value":
                    return clean_value(_integer(item))
                case "doubleValue" | "double_value":
                    return float(item)
                case "bytesValue" | "bytes_value":
                    return _base64(item)
                case "arrayValue" | "array_value" if depth < MAX_NESTING:
                    return [
                        read_value(x, depth + 1)
                        for x in read_objects(_object(item, kind), "values")
                    ]
                case "kvlistValue" | "kvlist_value" if depth < MAX_NESTING:
                    return read_attributes(_object(item, kind), "values", depth + 1)
                case "arrayValue" | "array_value" | "kvlistValue" | "kvlist_value":
                    return TOO_DEEP
        except (ValueError, TypeError, OverflowError, AttributeError):
            return clean_value(item, depth)  # mislabelled, but no reason to lose the span
    return None


def write_request(spans: Iterable[Span]) -> dict[str, Any]:
    """Spans as one ExportTraceServiceRequest, exactly as the specification spells it."""
    resource_spans = []
    for origin, members in by_origin(spans):
        scope = _set(
            name=origin.scope_name,
            version=origin.scope_version,
            attributes=_pairs(origin.scope_attributes),
        )
        scope_spans = _set(
            scope=scope, spans=list(map(_write_span, members)), schemaUrl=origin.scope_schema_url
        )
        resource_spans.append(
            _set(
                resource={"attributes": _pairs(origin.resource)},
                scopeSpans=[scope_spans],
                schemaUrl=origin.resource_schema_url,
            )
        )
    return {"resourceSpans": resource_spans}


def _set(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}


def _write_span(span: Span) -> dict[str, Any]:
    return _set(
        traceId=span.trace_id,
        spanId=span.span_id,
        parentSpanId=span.parent_id,
        traceState=span.trace_state,
        flags=span.flags,
        name=span.name,
        kind=span.kind,
        startTimeUnixNano=str(span.start_ns),
        endTimeUnixNano=str(max(span.end_ns, 0)),
        attributes=_pairs(span.attributes),
        droppedAttributesCount=span.dropped_attributes,
        events=[
            _set(
                name=event.name,
                timeUnixNano=str(event.time_ns),
                attributes=_pairs(event.attributes),
                droppedAttributesCount=event.dropped_attributes,
            )
            for event in span.events
        ],
        droppedEventsCount=span.dropped_events,
        links=[
            _set(
                traceId=link.trace_id,
                spanId=link.span_id,
                traceState=link.trace_state,
                flags=link.flags,
                attributes=_pairs(link.attributes),
                droppedAttributesCount=link.dropped_attributes,
            )
            for link in span.links
        ],
        droppedLinksCount=span.dropped_links,
        status=_set(code=span.status, message=span.status_message),
    )


def _pairs(attributes: Attributes) -> list[dict[str, Any]]:
    return [{"key": key, "value": _any_value(value)} for key, value in attributes.items()]


def _any_value(value: Any) -> dict[str, Any]:
    match value:
        case str():
            return {"stringValue": value}
        case bool():
            return {"boolValue": value}
        case int():
            return {"intValue": str(value)}
        case float():
            return {"doubleValue": json_safe(value)}
        case bytes():
            return {"bytesValue": json_safe(value)}
        case dict():
            return {"kvlistValue": {"values": _pairs(value)}}
        case list():
            return {"arrayValue": {"values": list(map(_any_value, value))}}
    return {}
