"""The JSON of Jaeger's UI and of its /api/traces, brought back to the OTLP spans it was made of."""

import base64
import re
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from otel_koji.errors import BadInput
from otel_koji.spans.otlp_proto import id_fault
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Attributes, Event, Link, Origin, Span
from otel_koji.spans.values import clean_text, clean_value, parse_json

_KINDS = {"internal": 1, "server": 2, "client": 3, "producer": 4, "consumer": 5}
_STATUSES = {"OK": STATUS_OK, "ERROR": STATUS_ERROR}
_NO_SERVICE = ("", "OTLPResourceNoServiceName", "missing-service-name", "empty-service-name")
_NOTES = ("@jaeger@warnings", "internal.span.format")
_HEX = re.compile("[0-9a-fA-F]*")
# Jaeger writes an array as JSON text. Many attributes really are JSON text, so only those that
# their conventions define as arrays are turned back.
_ARRAY_KEY = re.compile(
    r"gen_ai\.(response\.finish_reasons|request\.(stop_sequences|encoding_formats))"
    r"|koji\.(run\.(catalog|plan)|pii)|tag\.tags|langfuse\.trace\.tags|llm\.prompts"
    r"|ai\.(embeddings|values|prompt\.tools|settings\.stopSequences)|(.*\.)?embedding\.vector"
    r"|process\.command_args|host\.(ip|mac)|(http|rpc)\.(request|response)\.(header|metadata)\..*"
)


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
    """A span without the resource that its `processID` names: see `with_resources`."""
    span: _Span = _checked(message, _Span, "span")
    trace_id, span_id = _id(span.trace_id, 32), _id(span.span_id, 16)
    parent_id, links = _relatives(span, trace_id)
    if fault := id_fault(trace_id, span_id, parent_id):
        raise BadInput(fault)
    tags = _attributes(span.tags)
    kind = _KINDS.get(_take(tags, "span.kind", _KINDS), 0)
    status = _STATUSES.get(_take(tags, "otel.status_code", _STATUSES), 0)
    if status != STATUS_OK and (tags.get("error") is True or tags.get("error") == "true"):
        status = STATUS_ERROR
        del tags["error"]
    origin = Origin(
        _resource(span.process) if span.process else {},
        _take(tags, "otel.scope.name") or _take(tags, "otel.library.name"),
        _take(tags, "otel.scope.version") or _take(tags, "otel.library.version"),
    )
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
        _take(tags, "otel.status_description"),
        events=tuple(map(_event, span.logs or ())),
        links=links,
        trace_state=_take(tags, "w3c.tracestate"),
    )


def process_id(message: Mapping[str, Any]) -> str:
    name = message.get("processID")
    return name if isinstance(name, str) else ""


def read_processes(processes: Any) -> dict[str, Attributes]:
    checked = _checked(processes or {}, dict[str, _Process], "list of processes")
    return {name: _resource(process) for name, process in checked.items()}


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
    """What Jaeger said, if this is one of its error replies."""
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
    for key, value in attributes.items():
        if type(value) is str and value.startswith("[") and _ARRAY_KEY.fullmatch(key):
            items = parse_json(value)
            if items is not None and key.endswith("vector"):  # Go prints 1.0 as 1
                items = [float(item) if type(item) is int else item for item in items]
            attributes[key] = value if items is None else items
    return attributes


def _checked(value: Any, shape: Any, name: str) -> Any:
    try:
        try:
            return msgspec.convert(value, shape, strict=False)
        except UnicodeError:  # half an emoji in a key, or where a number belongs
            return msgspec.convert(clean_value(value), shape, strict=False)
    except msgspec.ValidationError as error:
        raise BadInput(f"not a valid Jaeger {name}: {error}") from None


def _id(text: str, digits: int) -> str:
    """Jaeger leaves out leading zeros."""
    if len(text) > digits or not _HEX.fullmatch(text):
        raise BadInput(f"a Jaeger id must be at most {digits} hex digits")
    return text.lower().zfill(digits)


def _nanoseconds(microseconds: int) -> int:
    if not 0 <= microseconds * 1000 < 2**64:
        raise BadInput("a Jaeger time must be microseconds between 1970 and 2554")
    return microseconds * 1000


def _relatives(span: _Span, trace_id: str) -> tuple[str, tuple[Link, ...]]:
    """As in Jaeger, the parent is the first CHILD_OF in the trace, else the first FOLLOWS_FROM."""
    references = [
        (
            reference.type != "CHILD_OF",
            Link(_id(reference.trace_id, 32), _id(reference.span_id, 16)),
        )
        for reference in span.references or ()
    ]
    near = [pair for pair in references if pair[1].trace_id == trace_id]
    follows, parent = min(near, key=lambda pair: pair[0], default=(False, None))
    parent_id = parent.span_id if parent else _id(span.parent_id or "", 16)
    # A parent that the span also linked to is the one that Jaeger shows as FOLLOWS_FROM.
    links = tuple(link for _, link in references if follows or link is not parent)
    return parent_id if parent_id.strip("0") else "", links


def _take(tags: Attributes, key: str, known: Mapping[str, int] | None = None) -> str:
    """Remove a tag that stands for a field of the span. Anything else stays an attribute."""
    value = tags.get(key)
    if not isinstance(value, str) or (known is not None and value not in known):
        return ""
    del tags[key]
    return value


def _event(log: _Log) -> Event:
    fields = _attributes(log.fields)
    return Event(_take(fields, "event"), _nanoseconds(log.timestamp), fields)


def _resource(process: _Process) -> Attributes:
    name = clean_text(process.service_name)
    return _attributes(process.tags) | ({} if name in _NO_SERVICE else {"service.name": name})


def _attributes(tags: list[_Tag] | None) -> Attributes:
    return restore({clean_text(tag.key): _value(tag) for tag in tags or ()})


def _value(tag: _Tag) -> Any:
    try:
        match tag.type, tag.value:
            case "int64", str():  # past 2^53
                return clean_value(int(tag.value))
            case "float64", str() | int():
                return float(tag.value)
            case "bool", "true" | "false":
                return tag.value == "true"
            case "binary", str():
                return base64.b64decode(tag.value, validate=True)
    except (ValueError, OverflowError):
        pass  # mislabelled, but no reason to lose the span
    return clean_value(tag.value)
