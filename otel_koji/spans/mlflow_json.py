"""MLflow's traces: `Trace.to_json()` of versions 2 and 3, its artifact file, and its REST API."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.spans import evaluations, otlp_json
from otel_koji.spans.json_fields import (
    KINDS,
    STATUSES,
    attributes_of,
    checked,
    hex_id,
    iso_time,
    span_ids,
)
from otel_koji.spans.otlp_logs import event_as_span
from otel_koji.spans.record import Attributes, Event, Link, Origin, Span
from otel_koji.spans.values import clean_text, json_text, parse_json

INFO_KEYS = ("info", "trace_info")

_TOOL = "MLflow"
_SCOPE = "mlflow.tracing.provider"
_TYPE = "mlflow.spanType"
_IDENTITY = {"mlflow.trace.session": "session.id", "mlflow.trace.user": "user.id"}

_Time = int | float | None


class _Ids(Struct):
    trace_id: str = ""
    span_id: str = ""
    attributes: Any = None


class _Status(Struct):
    code: str | int | None = None
    message: str | None = None


class _Event(Struct):
    name: str = ""
    time_unix_nano: _Time = None
    timestamp: _Time = None
    attributes: Any = None


class _Span(_Ids):
    """An MLflow span. Where two fields say the same, the second is version 2's."""

    name: str = ""
    context: _Ids | None = None
    parent_span_id: str | None = None
    parent_id: str | None = None
    kind: str | int | None = None
    start_time_unix_nano: _Time = None
    start_time: _Time = None
    end_time_unix_nano: _Time = None
    end_time: _Time = None
    status: _Status | None = None
    status_code: str | None = None
    status_message: str | None = None
    events: list[_Event] | None = None
    links: list[_Ids] | None = None


class _Feedback(Struct):
    value: Any = None


class _Assessment(Struct):
    assessment_name: str = ""
    span_id: str | None = None
    feedback: _Feedback | None = None
    rationale: str | None = None
    create_time: str | None = None
    valid: bool = True


class _Info(Struct):
    trace_metadata: dict[str, Any] | None = None
    request_metadata: dict[str, Any] | None = None
    assessments: list[_Assessment] | None = None


KEYS = _Span.__struct_fields__


def is_span(message: dict[str, Any]) -> bool:
    """Whether this is a version 3 span: OTLP's, in other spellings. Phoenix serves them too."""
    if "context" in message:
        return "status_code" in message and type(message.get("start_time")) is int
    return "span_id" in message and "start_time_unix_nano" in message


def read_span(message: dict[str, Any]) -> Span:
    span: _Span = checked(message, _Span, "MLflow span")
    status = span.status or _Status(span.status_code, span.status_message)
    attributes = _attributes(span.attributes)
    is_mlflow = any(key.startswith("mlflow.") for key in attributes)
    if is_mlflow:  # its exporter sends every value as JSON text
        attributes = {k: v if type(v) is str else json_text(v) for k, v in attributes.items()}
        if attributes.get(_TYPE, "").startswith('"\\"'):
            attributes = {key: _once_encoded(text) for key, text in attributes.items()}
    return Span(
        *span_ids(*_ids(span.context or span), _id(span.parent_span_id or span.parent_id, 16)),
        clean_text(span.name),
        _time(span.start_time_unix_nano or span.start_time),
        _time(span.end_time_unix_nano or span.end_time),
        attributes,
        Origin(scope_name=_SCOPE if is_mlflow else ""),
        _number(span.kind, KINDS),
        _number(status.code, STATUSES),
        clean_text(status.message or ""),
        events=tuple(map(_event, span.events or ())),
        links=tuple(Link(*_ids(link), _attributes(link.attributes)) for link in span.links or ()),
    )


def join_info(root: Span, info: Any) -> Iterator[Span]:
    """Give the root the trace's session and user, and yield a log record for each feedback."""
    about: _Info = checked(info, _Info, "MLflow trace")
    metadata = attributes_of(about.trace_metadata or about.request_metadata)
    for key, name in _IDENTITY.items():
        if metadata.get(key):
            root.attributes[name] = metadata[key]  # in place of a copy that is JSON text
    for found in about.assessments or ():
        if found.feedback and found.valid:
            at = iso_time(found.create_time) or root.end_ns
            event = evaluations.result(
                found.assessment_name, found.feedback.value, found.rationale, at
            )
            span_id = _id(found.span_id, 16) if found.span_id else root.span_id
            yield event_as_span(event, root.trace_id, span_id)


def _once_encoded(text: str) -> str:
    """Remove the second JSON encoding that MLflow adds to what its own exporter sent."""
    inner = parse_json(text)
    return inner if isinstance(inner, str) and parse_json(inner) is not None else text


def _ids(named: _Ids) -> tuple[str, str]:
    # Also written as tr-HEX, and on Databricks as trace:/LOCATION/HEX.
    trace_id = named.trace_id
    if trace_id.startswith("trace:/"):
        trace_id = trace_id.rpartition("/")[2]
    return _id(trace_id.removeprefix("tr-"), 32), _id(named.span_id, 16)


def _id(text: str | None, digits: int) -> str:
    if text and text.endswith("="):
        return otlp_json.read_id({"an id": text}, "an id", digits // 2)
    return hex_id(text, digits, _TOOL)


def _time(nanoseconds: _Time) -> int:
    if not 0 <= (nanoseconds or 0) < 2**64:
        raise BadInput("an MLflow time must be nanoseconds between 1970 and 2554")
    return int(nanoseconds or 0)


def _number(value: str | int | None, names: dict[str, int]) -> int:
    if isinstance(value, str):
        return names.get(value.rpartition("_")[2], 0)
    return value if value and value in names.values() else 0


def _attributes(given: Any) -> Attributes:
    if isinstance(given, list):
        return otlp_json.read_attributes({"attributes": given})
    return attributes_of(given)


def _event(event: _Event) -> Event:
    at = _time(event.time_unix_nano or event.timestamp)
    return Event(clean_text(event.name), at, _attributes(event.attributes))
