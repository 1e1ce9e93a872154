"""Convert the SDK's spans to span records, with the same result as sending them over OTLP."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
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

Snapshot = tuple[Any, ...]

_FIELDS: tuple[str, ...] = ("context", "parent", "name", "start_time", "end_time", "resource")
_FIELDS += ("instrumentation_scope", "kind", "status")
_public_fields = attrgetter(*_FIELDS)
# Read the SDK's private fields. Going through its properties would cost the application's thread a
# tenth of the time that a span takes.
_private_fields = attrgetter(*(f"_{name}" for name in _FIELDS))
_private_parts = attrgetter("_attributes", "_events", "_links")

_MAX_ORIGINS = 256
# A cache of origins, keyed by the id() of a resource and a scope because hashing them is slow. Each
# entry keeps both objects alive, so that their ids stay valid.
_origins: dict[tuple[int, int], tuple[Origin, object, object]] = {}


def snapshot(span: ReadableSpan) -> Snapshot:
    """Copy a span's data into a tuple, quickly and without the SDK's objects around it.

    Queuing the SDK's spans themselves would make the application's garbage collector run far more
    often.
    """
    try:
        attributes, events, links = _private_parts(span)
        return (
            _private_fields(span),
            attributes.copy(),
            attributes.dropped,
            (span.events, span.dropped_events) if events else None,
            (span.links, span.dropped_links) if links else None,
        )
    except AttributeError:  # another SDK, or a span that somebody made by hand
        parts = (span.events, span.dropped_events), (span.links, span.dropped_links)
        return _public_fields(span), dict(span.attributes or {}), span.dropped_attributes, *parts


def read_span(span: ReadableSpan) -> Span:
    """Convert an SDK span to a span record. A span that has not ended gets the end time `OPEN`."""
    return read_snapshot(snapshot(span))


def read_snapshot(taken: Snapshot) -> Span:
    """Convert the result of `snapshot` to a span record."""
    fields, attributes, dropped_attributes, events, links = taken
    context, parent, name, start, end, resource, scope, kind, status = fields
    span = Span(
        f"{context.trace_id:032x}",
        f"{context.span_id:016x}",
        f"{parent.span_id:016x}" if parent else "",
        clean_text(str(name)),
        _time(start),
        OPEN if end is None else _time(end),
        _cleaned(attributes),
        _origin(resource, scope),
        kind.value + 1,
        status.status_code.value,
        clean_text(status.description or ""),
        _flags(parent),
        trace_state=context.trace_state.to_header() if context.trace_state else "",
        dropped_attributes=dropped_attributes,
    )
    if events:
        span.events, span.dropped_events = tuple(map(_event, events[0])), events[1]
    if links:
        span.links, span.dropped_links = tuple(map(_link, links[0])), links[1]
    return span


def _event(event: Any) -> Event:
    name, attributes = clean_text(str(event.name)), _attributes(event.attributes)
    return Event(name, _time(event.timestamp), attributes, event.dropped_attributes)


def _link(link: Any) -> Link:
    return Link(
        f"{link.context.trace_id:032x}",
        f"{link.context.span_id:016x}",
        _attributes(link.attributes),
        flags=_flags(link.context),
        dropped_attributes=link.dropped_attributes,
    )


def _time(nanoseconds: float | None) -> int:
    return int(nanoseconds) if nanoseconds and 0 < nanoseconds < 2**64 else 0


def _flags(parent: SpanContext | None) -> int:
    return FLAG_KNOWS_REMOTE | (FLAG_REMOTE_PARENT if parent and parent.is_remote else 0)


def _cleaned(attributes: Attributes) -> Attributes:
    for key, value in attributes.items():
        is_plain = type(value) is str and value.isascii() and "\0" not in value
        if not (is_plain or (type(value) is int and 0 <= value < 2**63)) or not key.isprintable():
            return {clean_text(key): clean_value(value) for key, value in attributes.items()}
    return attributes


def _attributes(attributes: Mapping[str, Any] | None) -> Attributes:
    return _cleaned(dict(attributes or {}))


def _origin(resource: Resource, scope: InstrumentationScope | None) -> Origin:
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
