"""The SDK's spans to span records, equal to what they would be after a trip through OTLP."""

from collections.abc import Mapping
from typing import Any

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from otel_koji.spans.record import (
    FLAG_KNOWS_REMOTE,
    FLAG_REMOTE_PARENT,
    OPEN,
    Attributes,
    Event,
    Link,
    Origin,
    Span,
)
from otel_koji.spans.values import clean_text, clean_value

_MAX_ORIGINS = 256
# By the identity of a resource and a scope, which the entry keeps alive: hashing them is slow.
_origins: dict[tuple[int, int], tuple[Origin, object, object]] = {}


def read_span(span: ReadableSpan) -> Span:
    """A span that has not ended yet gets the end time `OPEN`."""
    context, parent, status = span.context, span.parent, span.status
    events, links, end = span.events, span.links, span.end_time
    return Span(
        f"{context.trace_id:032x}",
        f"{context.span_id:016x}",
        f"{parent.span_id:016x}" if parent else "",
        clean_text(str(span.name)),
        _time(span.start_time),
        OPEN if end is None else _time(end),
        _attributes(span.attributes),
        _origin(span),
        span.kind.value + 1,
        status.status_code.value,
        clean_text(status.description or ""),
        _flags(parent),
        tuple(
            Event(
                clean_text(str(event.name)),
                _time(event.timestamp),
                _attributes(event.attributes),
                event.dropped_attributes,
            )
            for event in events
        )
        if events
        else (),
        tuple(
            Link(
                f"{link.context.trace_id:032x}",
                f"{link.context.span_id:016x}",
                _attributes(link.attributes),
                flags=_flags(link.context),
                dropped_attributes=link.dropped_attributes,
            )
            for link in links
        )
        if links
        else (),
        context.trace_state.to_header() if context.trace_state else "",
        span.dropped_attributes,
        span.dropped_events,
        span.dropped_links,
    )


def _time(nanoseconds: float | None) -> int:
    return int(nanoseconds) if nanoseconds and 0 < nanoseconds < 2**64 else 0


def _flags(parent: SpanContext | None) -> int:
    return FLAG_KNOWS_REMOTE | (FLAG_REMOTE_PARENT if parent and parent.is_remote else 0)


def _attributes(attributes: Mapping[str, Any] | None) -> Attributes:
    if not attributes:
        return {}
    # The SDK's mapping iterates in Python; its copy is a plain dict, taken in one step.
    plain = attributes.copy() if hasattr(attributes, "copy") else attributes
    return {clean_text(key): clean_value(value) for key, value in plain.items()}


def _origin(span: ReadableSpan) -> Origin:
    resource, scope = span.resource, span.instrumentation_scope
    key = id(resource), id(scope)
    if entry := _origins.get(key):
        return entry[0]
    origin = Origin(_attributes(resource.attributes))
    origin.resource_schema_url = clean_text(resource.schema_url)
    if scope:
        origin.scope_name = clean_text(scope.name or "")
        origin.scope_version = clean_text(scope.version or "")
        origin.scope_attributes = _attributes(scope.attributes)
        origin.scope_schema_url = clean_text(scope.schema_url or "")
    if len(_origins) >= _MAX_ORIGINS:
        _origins.clear()
    _origins[key] = origin, resource, scope
    return origin
