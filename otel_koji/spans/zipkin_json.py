"""Convert Zipkin's v2 JSON back into the original OTLP spans."""

import hashlib
import re
from typing import Any

from msgspec import Struct

from otel_koji.spans.json_fields import (
    KINDS,
    STATUSES,
    attributes_of,
    checked,
    hex_id,
    microsecond_time,
    restore_arrays,
    span_ids,
    take,
    take_scope,
)
from otel_koji.spans.record import STATUS_ERROR, Attributes, Event, Origin, Span
from otel_koji.spans.values import clean_text, parse_json

_TOOL = "Zipkin"
# The prefixes of resource attributes. Exporters put the resource among each span's tags.
_RESOURCE = (
    *("service.", "telemetry.", "deployment.", "process.", "host.", "os.", "cloud.", "k8s."),
    *("container.", "openinference.project."),
)
# An event as the exporters of Java, Go and otelcol write it: "name":{}, name: {} and name|{}|0.
_EVENT = re.compile(r'"?([^"{|]{1,256}?)"?(?:: ?|\|)(\{.*\})(?:\|\d+)?', re.DOTALL)
_NUMBER_KEY = re.compile(r".*(?:[_.]tokens|Tokens|\.status_code|\.port)|llm\.token_count\..*")


class _Endpoint(Struct, rename="camel"):
    service_name: str | None = None


class _Annotation(Struct):
    timestamp: int
    value: str


class _Span(Struct, rename="camel"):
    trace_id: str
    id: str
    parent_id: str | None = None
    name: str | None = None
    kind: str | None = None
    timestamp: int | None = None
    duration: int | None = None
    shared: bool | None = None
    local_endpoint: _Endpoint | None = None
    annotations: list[_Annotation] | None = None
    tags: Any = None


KEYS = _Span.__struct_encode_fields__


def is_span(message: dict[str, Any]) -> bool:
    """Return whether a JSON object looks like a Zipkin span."""
    has_ids = "traceId" in message and "id" in message
    return has_ids and not message.keys().isdisjoint(("duration", "localEndpoint", "kind"))


def read_span(message: dict[str, Any]) -> Span:
    span: _Span = checked(message, _Span, "Zipkin span")
    trace_id, span_id, parent_id = span_ids(
        hex_id(span.trace_id, 32, _TOOL),
        hex_id(span.id, 16, _TOOL),
        hex_id(span.parent_id, 16, _TOOL),
    )
    if span.shared:  # a server span that shares its client's id gets an id of its own
        span_id, parent_id = hashlib.sha256(span_id.encode()).hexdigest()[:16], span_id
    tags = _restore_types(attributes_of(span.tags))
    status, message_text = _status(tags)
    resource = {key: tags.pop(key) for key in list(tags) if key.startswith(_RESOURCE)}
    if span.local_endpoint and span.local_endpoint.service_name:
        resource.setdefault("service.name", clean_text(span.local_endpoint.service_name))
    start = span.timestamp or 0
    return Span(
        trace_id,
        span_id,
        parent_id,
        clean_text(span.name or ""),
        microsecond_time(start, _TOOL),
        microsecond_time(start and start + (span.duration or 0), _TOOL),
        tags,
        Origin(resource, *take_scope(tags)),
        KINDS.get(span.kind or "INTERNAL", 0),
        status,
        message_text,
        events=tuple(map(_event, span.annotations or ())),
        dropped_attributes=_dropped(tags, "attributes"),
        dropped_events=_dropped(tags, "events"),
        dropped_links=_dropped(tags, "links"),
    )


def _restore_types(tags: Attributes) -> Attributes:
    """Turn counts and arrays back from text, which is the only type that Zipkin's tags have.

    Only known counts become numbers, because an id that looks like a number must stay text.
    """
    for key, value in tags.items():
        if _is_count(value) and _NUMBER_KEY.fullmatch(key):
            tags[key] = int(value)
    return restore_arrays(tags)


def _is_count(value: Any) -> bool:
    return type(value) is str and value.isascii() and value.isdigit() and len(value) < 10


def _status(tags: Attributes) -> tuple[int, str]:
    """Remove the status tags, and return the span's status code and message.

    In Zipkin an `error` tag marks a failure even when it is empty, and its value is the message.
    """
    code = take(tags, "otel.status_code").upper().removeprefix("STATUS_CODE_")
    description = take(tags, "otel.status_description")
    if tags.get("error", "false") in ("false", False):
        return STATUSES.get(code, 0), description
    said = str(tags.pop("error"))
    return STATUS_ERROR, description or ("" if said.lower() == "true" else said)


def _dropped(tags: Attributes, what: str) -> int:
    count = take(tags, f"otel.dropped_{what}_count")
    return int(count) if _is_count(count) else 0


def _event(annotation: _Annotation) -> Event:
    at = microsecond_time(annotation.timestamp, _TOOL)
    named = parse_json(annotation.value)  # Python's exporter writes {"name": {}}
    if not isinstance(named, dict) and (match := _EVENT.fullmatch(annotation.value)):
        named = {clean_text(match[1]): parse_json(match[2])}
    if isinstance(named, dict) and len(named) == 1:
        [(name, fields)] = named.items()
        if isinstance(fields, dict):
            return Event(name, at, fields)
    return Event(clean_text(annotation.value), at)
