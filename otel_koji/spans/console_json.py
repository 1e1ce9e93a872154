"""What Python's ConsoleSpanExporter prints. It has no scope, flags or dropped counts."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec
from msgspec import Struct, field

from otel_koji.errors import BadInput
from otel_koji.spans.otlp_proto import id_fault
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Attributes, Event, Link, Origin, Span
from otel_koji.spans.values import clean_text, clean_value
from otel_koji.times import EPOCH

_KINDS = {"INTERNAL": 1, "SERVER": 2, "CLIENT": 3, "PRODUCER": 4, "CONSUMER": 5}
_STATUSES = {"OK": STATUS_OK, "ERROR": STATUS_ERROR}
_ID = re.compile("(?:0x)?((?:[0-9a-f]{2})*)")
_STATE_ENTRY = re.compile(r"\{key=([^,={]+), value=([^,]*)\}")


class _Context(Struct):
    trace_id: str
    span_id: str
    trace_state: str = ""


class _Status(Struct):
    status_code: str = "UNSET"
    description: str | None = None


class _Event(Struct):
    name: str
    timestamp: str | None = None
    attributes: Any = None


class _Link(Struct):
    context: _Context
    attributes: Any = None


class _Span(Struct):
    name: str
    context: _Context
    start_time: str | None
    end_time: str | None = None
    kind: str = ""
    parent_id: str | None = None
    status: _Status = field(default_factory=_Status)
    attributes: Any = None
    events: list[_Event] | None = None
    links: list[_Link] | None = None
    resource: dict[str, Any] | None = None


KEYS = _Span.__struct_fields__


def is_span(message: dict[str, Any]) -> bool:
    return "context" in message and "start_time" in message


def read_span(message: dict[str, Any]) -> Span:
    try:
        try:
            span = msgspec.convert(message, _Span)
        except UnicodeError:  # half an emoji in a key
            span = msgspec.convert(clean_value(message), _Span)
    except msgspec.ValidationError as error:
        raise BadInput(f"not a valid console span: {error}") from None
    context = span.context
    trace_id, span_id, parent_id = map(_id, (context.trace_id, context.span_id, span.parent_id))
    if fault := id_fault(trace_id, span_id, parent_id):
        raise BadInput(fault)
    return Span(
        trace_id,
        span_id,
        parent_id if parent_id.strip("0") else "",
        clean_text(span.name),
        _nanoseconds(span.start_time),
        _nanoseconds(span.end_time),
        _attributes(span.attributes),
        _origin(span.resource or {}),
        _KINDS.get(span.kind.removeprefix("SpanKind."), 0),
        _STATUSES.get(span.status.status_code, 0),
        clean_text(span.status.description or ""),
        events=tuple(map(_event, span.events or ())),
        links=tuple(map(_link, span.links or ())),
        trace_state=_trace_state(context),
    )


def _event(event: _Event) -> Event:
    attributes = _attributes(event.attributes)
    return Event(clean_text(event.name), _nanoseconds(event.timestamp), attributes)


def _link(link: _Link) -> Link:
    ids = _id(link.context.trace_id), _id(link.context.span_id)
    return Link(*ids, _attributes(link.attributes), _trace_state(link.context))


def _origin(resource: dict[str, Any]) -> Origin:
    if "attributes" not in resource:  # older SDKs print the attributes bare
        return Origin(_attributes(resource))
    url = resource.get("schema_url")
    url = clean_text(url) if isinstance(url, str) else ""
    return Origin(_attributes(resource["attributes"]), resource_schema_url=url)


def _attributes(attributes: Any) -> Attributes:
    if not isinstance(attributes, dict | None):
        raise BadInput("attributes must be a JSON object")
    return {clean_text(key): clean_value(value) for key, value in (attributes or {}).items()}


def _id(text: str | None) -> str:
    if match := _ID.fullmatch((text or "").lower()):
        return match[1]
    raise BadInput("an id must be 0x and then 16 or 32 hex digits")


def _trace_state(context: _Context) -> str:
    """The exporter prints the state's `repr`."""
    return clean_text(",".join(map("=".join, _STATE_ENTRY.findall(context.trace_state[: 2**14]))))


def _nanoseconds(timestamp: str | None) -> int:
    if timestamp is None:
        return 0
    try:
        moment = datetime.fromisoformat(timestamp)
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH
        nanoseconds = since // timedelta(microseconds=1) * 1000
    except ValueError:
        nanoseconds = -1
    if not 0 <= nanoseconds < 2**64:
        raise BadInput("a time must be in ISO 8601, between 1970 and 2554")
    return nanoseconds
