"""Read a span event or a log record by turning it into a span with the same attributes."""

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji.dialects import generic, has_usage_keys, read_facts
from otel_koji.dialects.facts import (
    EMBEDDING,
    FAILED,
    LIKELY_CALL,
    LLM,
    TOOL,
    Facts,
    amount,
    text,
)
from otel_koji.spans import log_kinds
from otel_koji.spans.record import STATUS_ERROR, Attributes, Event, Span

_DURATION_MS = ("duration_ms", "durationMs", "latency_ms", "elapsed_ms")
_STATUS_CODE = ("status_code", "http.response.status_code", "http.status_code")
_ERROR = ("error.message", "error", "error.type", "error_type")
_GIVEN = ("prompt", "request_text", "function_args", "arguments", "tool_input", "tool_parameters")
_RESULT = ("response_text", "output")
_MAX_DEPTH = 3
_MS = 1_000_000


def event_span(owner: Span, event: Event) -> Span:
    """Make a span that has the event's attributes and ends at the event's time."""
    attributes = _flattened(event.attributes, "", 0)
    end = event.time_ns or owner.interval_ns[1]
    start = max(end - int((amount(attributes, *_DURATION_MS) or 0) * _MS), 1)
    name = text(attributes, "event.name") or event.name
    return Span(owner.trace_id, "", owner.span_id, name, start, end, attributes, owner.origin)


def read_event(owner: Span, event: Event) -> tuple[Span, Facts] | None:
    """Return an event as a span with its facts, or None if it has no usage and is no call."""
    if not has_usage_keys(event.attributes):
        return None
    span = event_span(owner, event)
    facts = read_facts(span)
    is_call = facts.kind in (LLM, EMBEDDING)
    if is_call and not facts.has_usage and facts.role == LIKELY_CALL:
        is_call = generic.is_named_like_a_call(span.name)
    return (span, facts) if is_call or facts.has_usage or facts.unread else None


def read_record(record: Span, kind: object) -> tuple[Span, Facts]:
    """Return a log record as a span with its facts. `kind` is one of those in `log_kinds`."""
    span = event_span(record, record.events[0])
    fields = span.attributes
    facts = Facts() if kind == log_kinds.PROMPT else read_facts(span)
    if kind == log_kinds.TOOL:
        facts = Facts(TOOL, text(fields, *log_kinds.TOOL_KEYS))
    elif kind == log_kinds.REQUEST:
        facts.kind, facts.role, facts.model = LLM, None, facts.model or text(fields, "model")
    has_failed = (
        fields.get("success") in (False, "false")
        or (amount(fields, *_STATUS_CODE) or 0) >= 400
        or span.name.endswith("error")
    )
    if has_failed or facts.outcome == FAILED:
        span.status, span.status_message = STATUS_ERROR, text(fields, *_ERROR) or ""
    said = {OI.INPUT_VALUE: text(fields, *_GIVEN), OI.OUTPUT_VALUE: text(fields, *_RESULT)}
    span.attributes = {key: value for key, value in said.items() if value} | fields
    return span, facts


def _flattened(attributes: Attributes, prefix: str, depth: int) -> Attributes:
    """Flatten nested fields to dotted keys. A usage object stays whole."""
    if not prefix and dict not in map(type, attributes.values()):
        return attributes
    flat: Attributes = {}
    for key, value in attributes.items():
        if type(value) is dict and depth < _MAX_DEPTH and "usage" not in key.lower():
            flat |= _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            flat[prefix + key] = value
    return flat
