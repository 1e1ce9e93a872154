"""Convert the JSON of Jaeger's UI and of its /api/traces back into the original OTLP spans."""

import base64
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from msgspec import Struct, field
from msgspec.structs import replace

from otel_koji.errors import BadInput
from otel_koji.spans.json_fields import (
    STATUSES,
    checked,
    hex_id,
    microsecond_time,
    restore_arrays,
    take,
    take_scope,
)
from otel_koji.spans.otlp_proto import id_fault
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Attributes, Event, Link, Origin, Span
from otel_koji.spans.values import clean_text, clean_value

_KINDS = {"internal": 1, "server": 2, "client": 3, "producer": 4, "consumer": 5}
_NO_SERVICE = ("", "OTLPResourceNoServiceName", "missing-service-name", "empty-service-name")
_NOTES = ("@jaeger@warnings", "internal.span.format")

_id = partial(hex_id, tool="Jaeger")
_nanoseconds = partial(microsecond_time, tool="Jaeger")


class _Tag(Struct):
    key: str
    type: str = "string"
    value: Any = None


class _Reference(Struct):
    trace_id: str = field(name="traceID")
    span_id: str = field(name="spanID")
    type: str = field(name="refType", default="CHILD_OF")


class _Log(Struct):
    timestamp: int = 0
    fields: list[_Tag] | None = None


class _Process(Struct, rename="camel"):
    service_name: str = ""
    tags: list[_Tag] | None = None


class _Span(Struct, rename="camel"):
    trace_id: str = field(name="traceID")
    span_id: str = field(name="spanID")
    start_time: int
    duration: int = 0
    operation_name: str | None = None
    parent_id: str | None = field(name="parentSpanID", default=None)
    references: list[_Reference] | None = None
    tags: list[_Tag] | None = None
    logs: list[_Log] | None = None
    process: _Process | None = None


def read_span(message: Any) -> Span:
    """Read a Jaeger span. `with_resources` later adds the resource that its `processID` names."""
    span: _Span = checked(message, _Span, "Jaeger span")
    trace_id, span_id = _id(span.trace_id, 32), _id(span.span_id, 16)
    parent_id, links = _parent_and_links(span, trace_id)
    if fault := id_fault(trace_id, span_id, parent_id):
        raise BadInput(fault)
    tags = _attributes(span.tags)
    kind = _KINDS.get(take(tags, "span.kind", _KINDS), 0)
    status = STATUSES.get(take(tags, "otel.status_code", STATUSES), 0)
    if status != STATUS_OK and (tags.get("error") is True or tags.get("error") == "true"):
        status = STATUS_ERROR
        del tags["error"]
    origin = Origin(_resource(span.process) if span.process else {}, *take_scope(tags))
    # An end before the start gives a duration that has wrapped around.
    duration = span.duration - 2**64 if span.duration >= 2**63 else span.duration
    return Span(
        trace_id,
        span_id,
        parent_id,
        clean_text(span.operation_name or ""),
        _nanoseconds(span.start_time),
        _nanoseconds(max(span.start_time + duration, 0)),
        tags,
        origin,
        kind,
        status,
        take(tags, "otel.status_description"),
        events=tuple(map(_event, span.logs or ())),
        links=links,
        trace_state=take(tags, "w3c.tracestate"),
    )


def process_id(message: Mapping[str, Any]) -> str:
    name = message.get("processID")
    return name if isinstance(name, str) else ""


def read_processes(processes: Any) -> dict[str, Attributes]:
    """Return the resource attributes of each process of a trace, by process id."""
    by_id = checked(processes or {}, dict[str, _Process], "Jaeger list of processes")
    return {name: _resource(process) for name, process in by_id.items()}


def with_resources(
    spans: Iterable[tuple[Span, str]], resources: Mapping[str, Attributes]
) -> list[Span]:
    """Give each span the resource of the process that it is paired with."""
    origins: dict[tuple[str, str, str], Origin] = {}
    joined = []
    for span, process in spans:
        if process in resources:
            key = process, span.origin.scope_name, span.origin.scope_version
            if key not in origins:
                origins[key] = replace(span.origin, resource=resources[process])
            span.origin = origins[key]
        joined.append(span)
    return joined


def refusal(reply: Mapping[str, Any]) -> str | None:
    """Return a message that quotes Jaeger's error, or None if the reply is not an error."""
    match reply:
        case {"errors": [{"msg": str(said)}, *_]} | {
            "error": {"httpCode": _, "message": str(said)}
        }:
            return f"an error from Jaeger, not a trace: {clean_text(said):.200}"
    return None


def restore(attributes: Attributes) -> Attributes:
    """Undo what Jaeger does to attributes: it adds notes, and most stores keep arrays as text."""
    for note in _NOTES:
        attributes.pop(note, None)
    return restore_arrays(attributes)


def _parent_and_links(span: _Span, trace_id: str) -> tuple[str, tuple[Link, ...]]:
    """Return a span's parent id and its links.

    As in Jaeger, the parent is the first CHILD_OF reference in the same trace, or else the first
    FOLLOWS_FROM.
    """
    references = [
        (
            reference.type != "CHILD_OF",
            Link(_id(reference.trace_id, 32), _id(reference.span_id, 16)),
        )
        for reference in span.references or ()
    ]
    same_trace = [pair for pair in references if pair[1].trace_id == trace_id]
    follows, parent = min(same_trace, key=lambda pair: pair[0], default=(False, None))
    parent_id = parent.span_id if parent else _id(span.parent_id or "", 16)
    # A parent that the span also linked to is the one that Jaeger shows as FOLLOWS_FROM.
    links = tuple(link for _, link in references if follows or link is not parent)
    return parent_id if parent_id.strip("0") else "", links


def _event(log: _Log) -> Event:
    fields = _attributes(log.fields)
    return Event(take(fields, "event"), _nanoseconds(log.timestamp), fields)


def _resource(process: _Process) -> Attributes:
    name = clean_text(process.service_name)
    return _attributes(process.tags) | ({} if name in _NO_SERVICE else {"service.name": name})


def _attributes(tags: list[_Tag] | None) -> Attributes:
    return restore({clean_text(tag.key): _value(tag) for tag in tags or ()})


def _value(tag: _Tag) -> Any:
    try:
        match tag.type, tag.value:
            case "int64", str():  # Jaeger writes integers past 2^53 as text
                return clean_value(int(tag.value))
            case "float64", str() | int():
                return float(tag.value)
            case "bool", "true" | "false":
                return tag.value == "true"
            case "binary", str():
                return base64.b64decode(tag.value, validate=True)
    except (ValueError, OverflowError):
        pass  # the value does not match its type; keep it as it is
    return clean_value(tag.value)
