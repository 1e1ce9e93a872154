"""Read the JSON that Python's ConsoleSpanExporter prints.

That JSON has no instrumentation scope, flags or dropped counts.
"""

import re
from typing import Any

from msgspec import Struct, field

from otel_koji.errors import BadInput
from otel_koji.spans.json_fields import KINDS, STATUSES, attributes_of, checked, iso_time, span_ids
from otel_koji.spans.record import Event, Link, Origin, Span
from otel_koji.spans.values import clean_text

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
    """Return whether a JSON object looks like a span from the console exporter."""
    return "context" in message and "start_time" in message


def read_span(message: dict[str, Any]) -> Span:
    span: _Span = checked(message, _Span, "console span")
    context = span.context
    return Span(
        *span_ids(*map(_id, (context.trace_id, context.span_id, span.parent_id))),
        clean_text(span.name),
        iso_time(span.start_time),
        iso_time(span.end_time),
        attributes_of(span.attributes),
        _origin(span.resource or {}),
        KINDS.get(span.kind.removeprefix("SpanKind."), 0),
        STATUSES.get(span.status.status_code, 0),
        clean_text(span.status.description or ""),
        events=tuple(map(_event, span.events or ())),
        links=tuple(map(_link, span.links or ())),
        trace_state=_trace_state(context),
    )


def _event(event: _Event) -> Event:
    attributes = attributes_of(event.attributes)
    return Event(clean_text(event.name), iso_time(event.timestamp), attributes)


def _link(link: _Link) -> Link:
    ids = _id(link.context.trace_id), _id(link.context.span_id)
    return Link(*ids, attributes_of(link.attributes), _trace_state(link.context))


def _origin(resource: dict[str, Any]) -> Origin:
    if "attributes" not in resource:  # older SDKs print only the attributes
        return Origin(attributes_of(resource))
    url = resource.get("schema_url")
    url = clean_text(url) if isinstance(url, str) else ""
    return Origin(attributes_of(resource["attributes"]), resource_schema_url=url)


def _id(text: str | None) -> str:
    if match := _ID.fullmatch((text or "").lower()):
        return match[1]
    raise BadInput("an id must be 0x and then 16 or 32 hex digits")


def _trace_state(context: _Context) -> str:
    """Rebuild the W3C trace state from its Python `repr`, which is what the exporter prints."""
    return clean_text(",".join(map("=".join, _STATE_ENTRY.findall(context.trace_state[: 2**14]))))
