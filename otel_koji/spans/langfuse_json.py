"""Read Langfuse's download or API replies as the spans that its SDK sends over OTLP."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from otel_koji.spans import evaluations
from otel_koji.spans.json_fields import (
    attributes_of,
    checked,
    iso_time,
    restore_arrays,
    span_ids,
)
from otel_koji.spans.otlp_logs import event_as_span
from otel_koji.spans.record import STATUS_ERROR, Attributes, Origin, Span
from otel_koji.spans.values import clean_text, clean_value, json_text, parse_json, parse_object

_OWN = "langfuse.observation."
_SCOPE = "langfuse-sdk"
_HEX = re.compile("[0-9a-f]+")
_SNAKE = re.compile("_([a-z])")
_TELLING = (
    {"id", "type", "traceId", "startTime"},
    {"id", "type", "trace_id", "start_time", "parent_observation_id"},
)
_ORIGINAL = ("attributes", "resourceAttributes", "scope")  # kept in the metadata of OTel spans


class _Shared(Struct, rename="camel", kw_only=True):
    """What a trace and an observation both may have."""

    name: str | None = None
    user_id: str | None = None
    session_id: str | None = None
    release: str | None = None
    version: str | None = None
    environment: str | None = None
    tags: list[str] | None = None
    input: Any = None
    output: Any = None
    metadata: Any = None


class _Observation(_Shared, rename="camel", kw_only=True):
    id: str
    trace_id: str
    type: str
    start_time: str
    end_time: str | None = None
    completion_start_time: str | None = None
    parent_observation_id: str | None = None
    trace_name: str | None = None
    level: str | None = None
    status_message: str | None = None
    model: str | None = None
    provided_model_name: str | None = None
    model_parameters: Any = None
    prompt_name: str | None = None
    prompt_version: int | str | None = None
    usage_details: Any = None
    usage: Any = None
    input_usage: float | None = None
    output_usage: float | None = None
    provided_cost_details: Any = None
    cost_details: Any = None
    total_cost: float | None = None
    calculated_total_cost: float | None = None


class _Score(Struct, rename="camel"):
    name: str = ""
    value: float | None = None
    string_value: str | None = None
    data_type: str | None = None
    comment: str | None = None
    timestamp: str | None = None
    observation_id: str | None = None


class _Trace(_Shared, rename="camel", kw_only=True):
    scores: list[Any] | None = None


KEYS = (*_Observation.__struct_encode_fields__, *_Observation.__struct_fields__, "scores")


def is_observation(message: dict[str, Any]) -> bool:
    return any(keys <= message.keys() for keys in _TELLING)


def read_observation(message: Any) -> Span:
    found: _Observation = checked(_camel_case(message), _Observation, "Langfuse observation")
    start, kind = iso_time(found.start_time), found.type.strip().lower()
    attributes, origin = _shared(found)
    own = {
        "type": kind,
        "level": None if found.level == "DEFAULT" else found.level,
        "status_message": found.status_message,
        "model.name": found.model or found.provided_model_name,
        "model.parameters": _as_text(found.model_parameters or None),
        "prompt.name": found.prompt_name,
        "prompt.version": found.prompt_version,
        "usage_details": _as_text(_usage(found)),
        "cost_details": _as_text(_cost(found)),
        "completion_start_time": found.completion_start_time
        and json_text(clean_text(found.completion_start_time)),
    }
    attributes |= _present({_OWN + key: value for key, value in own.items()})
    attributes |= _present({"langfuse.trace.name": found.trace_name})
    failed = (found.level or "").strip().upper() == "ERROR"
    parent = found.parent_observation_id
    return Span(
        *span_ids(_id(found.trace_id, 32), _id(found.id, 16), _id(parent, 16) if parent else ""),
        clean_text(found.name or kind),
        start,
        iso_time(found.end_time) or (start if kind == "event" else 0),
        attributes,
        origin,
        status=STATUS_ERROR if failed else 0,
        status_message=clean_text(found.status_message or "") if failed else "",
    )


def has_otel_id(message: dict[str, Any]) -> bool:
    """Whether the trace came from OpenTelemetry. SDKs before version 3 sent no root span."""
    name = str(message["id"])
    return name.startswith("t-") or _id(name, 16) == name


def new_root(first: Span, start_ns: int, end_ns: int, trace: dict[str, Any]) -> Span:
    """Make a span for the trace itself, where no single observation stands for it."""
    name = trace.get("name") or first.attributes.get("langfuse.trace.name") or "trace"
    ids = first.trace_id, _id(f"t-{first.trace_id}", 16), ""
    own = {_OWN + "type": "span"}
    return Span(*ids, clean_text(str(name)), start_ns, end_ns, own, first.origin)


def trace_origin(trace: dict[str, Any]) -> Origin:
    return _shared(checked(_camel_case(trace), _Trace, "Langfuse trace"))[1]


def join_trace(root: Span, trace: dict[str, Any]) -> Iterator[Span]:
    """Give the root the trace's own fields, and yield a log record for each score."""
    about: _Trace = checked(_camel_case(trace), _Trace, "Langfuse trace")
    named = _present({"langfuse.trace.name": about.name})
    root.attributes = _shared(about)[0] | named | root.attributes
    for message in about.scores or ():
        if not isinstance(message, dict):
            continue  # only its id
        score: _Score = checked(_camel_case(message), _Score, "Langfuse score")
        is_number = score.data_type in (None, "NUMERIC", "BOOLEAN")
        value = score.value if is_number else score.string_value
        at = iso_time(score.timestamp) or root.end_ns
        span_id = _id(score.observation_id, 16) if score.observation_id else root.span_id
        event = evaluations.result(score.name, value, score.comment, at)
        yield event_as_span(event, root.trace_id, span_id)


def _shared(found: _Shared) -> tuple[Attributes, Origin]:
    metadata = attributes_of(parse_object(found.metadata))
    kept = {key: metadata.pop(key) for key in _ORIGINAL if isinstance(metadata.get(key), dict)}
    for key in list(metadata):  # newer downloads flatten those objects to dotted keys
        group, _, name = key.partition(".")
        if name and group in _ORIGINAL:
            kept.setdefault(group, {})[name] = metadata.pop(key)
    original, resource, scope = (attributes_of(kept.get(key)) for key in _ORIGINAL)
    said = {
        _OWN + "input": _as_text(found.input),
        _OWN + "output": _as_text(found.output),
        "user.id": found.user_id,
        "session.id": found.session_id,
        "langfuse.release": found.release,
        "langfuse.version": found.version,
        "langfuse.environment": found.environment,
        "langfuse.trace.tags": found.tags or None,
    } | {f"{_OWN}metadata.{key}": _as_text(value) for key, value in metadata.items()}
    # Langfuse parses the attributes that were JSON text.
    original = {k: json_text(v) if isinstance(v, dict) else v for k, v in original.items()}
    origin = Origin(resource, str(scope.get("name") or _SCOPE), str(scope.get("version") or ""))
    return restore_arrays(original) | _present(said), origin


def _usage(found: _Observation) -> Attributes | None:
    if details := parse_object(found.usage_details):
        return details
    older = parse_object(found.usage) or {"input": found.input_usage, "output": found.output_usage}
    counts = {key: older[key] for key in ("input", "output", "total") if older.get(key)}
    return counts if counts and older.get("unit") in (None, "TOKENS") else None


def _cost(found: _Observation) -> Attributes | None:
    """Return the cost that the sender stated, else the one that Langfuse worked out."""
    total = found.total_cost or found.calculated_total_cost
    stated = parse_object(found.provided_cost_details) or parse_object(found.cost_details)
    return stated or ({"total": total} if total else None)


def _as_text(value: Any) -> str | None:
    if isinstance(value, str):
        # The download holds text as JSON text, in quotes.
        inner = parse_json(value) if value.startswith('"') else None
        return inner if isinstance(inner, str) else value
    return None if value is None else json_text(clean_value(value))


def _present(fields: Attributes) -> Attributes:
    return {key: clean_value(value) for key, value in fields.items() if value not in (None, "")}


def _camel_case(message: Any) -> Any:
    """Rename snake_case fields, which the Python client's models are saved with."""
    if not isinstance(message, dict):
        return message
    return {_SNAKE.sub(lambda letter: letter[1].upper(), key): v for key, v in message.items()}


def _id(name: str, digits: int) -> str:
    """Return an id as OpenTelemetry needs it. Any other text is replaced by its digest."""
    plain = name.lower().replace("-", "")
    if len(plain) == digits and _HEX.fullmatch(plain) and plain.strip("0"):
        return plain
    return hashlib.sha256(clean_text(name).encode()).hexdigest()[:digits]
