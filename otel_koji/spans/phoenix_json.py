"""Read Phoenix's spans from its JSONL download, its REST API, or a data frame saved as JSON."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.spans.json_fields import (
    STATUSES,
    attributes_of,
    checked,
    hex_id,
    iso_time,
    microsecond_time,
    span_ids,
)
from otel_koji.spans.record import Attributes, Event, Span
from otel_koji.spans.values import clean_text, json_text

COLUMN_PREFIXES = ("attributes.", "context.")  # the prefixes of a data frame's column names

_TOOL = "Phoenix"
_KIND = "openinference.span.kind"
# OpenInference sends these attributes as JSON text. Phoenix parses them and may flatten them.
_JSON_KEYS = (
    *("metadata", "tool.parameters", "tool.json_schema"),
    *("llm.prompt_template.variables", "llm.invocation_parameters"),
)
_JSON_ENDINGS = (".document.metadata", ".tool.json_schema", ".function.arguments")

_Time = str | int | None


class _Context(Struct):
    trace_id: str
    span_id: str


class _Event(Struct):
    name: str
    timestamp: _Time = None
    attributes: Any = None


class _Span(Struct):
    name: str
    context: _Context
    start_time: _Time
    span_kind: str | None
    end_time: _Time = None
    parent_id: str | None = None
    status_code: str | None = None
    status_message: str | None = None
    attributes: Any = None
    events: list[_Event] | None = None


KEYS = _Span.__struct_fields__


def is_span(message: dict[str, Any]) -> bool:
    """Return whether a JSON object looks like a Phoenix span."""
    return "span_kind" in message and ("context" in message or "context.trace_id" in message)


def read_span(message: dict[str, Any]) -> Span:
    span: _Span = checked(_nest_columns(message), _Span, "Phoenix span")
    attributes = _as_sent(attributes_of(span.attributes))
    if span.span_kind and span.span_kind.upper() != "UNKNOWN":
        attributes.setdefault(_KIND, clean_text(span.span_kind.upper()))
    return Span(
        *span_ids(
            hex_id(span.context.trace_id, 32, _TOOL),
            hex_id(span.context.span_id, 16, _TOOL),
            hex_id(span.parent_id, 16, _TOOL),
        ),
        clean_text(span.name),
        _time(span.start_time),
        _time(span.end_time),
        attributes,
        status=STATUSES.get((span.status_code or "").upper(), 0),
        status_message=clean_text(span.status_message or ""),
        events=tuple(
            Event(clean_text(event.name), _time(event.timestamp), attributes_of(event.attributes))
            for event in span.events or ()
        ),
    )


def _nest_columns(message: dict[str, Any]) -> dict[str, Any]:
    """Turn a data frame's flat `context.*` and `attributes.*` columns into nested objects."""
    if "context" in message:
        return message
    nested: dict[str, dict[str, Any]] = {"attributes": {}, "context": {}}
    for key, value in message.items():
        if key.startswith(COLUMN_PREFIXES):
            group, _, name = key.partition(".")
            # In a data frame, a column of integers with missing values holds floats.
            is_whole = type(value) is float and value.is_integer() and "token_count" in name
            nested[group][name] = int(value) if is_whole else value
    return message | nested


def _time(value: _Time) -> int:
    if not isinstance(value, int):
        return iso_time(value)
    if not 10**11 <= value < 10**14:
        raise BadInput("a Phoenix time must be in ISO 8601, or milliseconds since 1970")
    return microsecond_time(value * 1000, _TOOL)


def _as_sent(attributes: Attributes) -> Attributes:
    """Undo Phoenix's nesting and parsing, to get the attributes as the application sent them."""
    flat = {key: value for pair in attributes.items() for key, value in _flattened(*pair)}
    for name in _JSON_KEYS:
        prefix = f"{name}."
        if name not in flat and (parts := [key for key in flat if key.startswith(prefix)]):
            flat[name] = json_text({key.removeprefix(prefix): flat.pop(key) for key in parts})
    return flat


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list) and (key in _JSON_KEYS or key.endswith(_JSON_ENDINGS)):
        yield key, json_text(value)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(f"{key}.{name}", item)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for index, item in enumerate(value):
            yield from _flattened(f"{key}.{index}", item)
    elif value is not None:
        yield key, value
