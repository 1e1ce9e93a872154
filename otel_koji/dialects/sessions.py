"""Move what belongs to a session, and to no one trace, into a trace made for that session.

Runs are derived one trace at a time. Log records without a trace id, and the spans of a producer
that begins a trace for each step, would otherwise never meet.
"""

import hashlib

from msgspec.structs import replace
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.dialects.producers import producer_of
from otel_koji.spans import log_kinds
from otel_koji.spans.record import Attributes, Span

_USER_KEYS = (OI.USER_ID, "user_id", "enduser.id", "user.account_id", "user.email")
_SESSION_KINDS = (log_kinds.PROMPT, log_kinds.TOOL)


def in_its_session(span: Span) -> Span:
    """Return the span, or a copy of it in its session's trace. A second call changes nothing."""
    attributes = span.attributes
    producer = producer_of(span.origin.scope_name)
    if koji.PROMPT_ID in attributes or not (koji.LOG in attributes or producer.trace_for_each_step):
        return span
    is_log = koji.LOG in attributes
    fields = span.events[0].attributes if is_log and span.events else attributes
    resource = span.origin.resource
    session = text(fields, *log_kinds.SESSION_KEYS) or text(resource, *log_kinds.SESSION_KEYS)
    prompt = text(fields, *log_kinds.PROMPT_KEYS, *producer.prompt_keys)
    # A record names its session and user as a span does, so that erasing finds it.
    identity = {OI.SESSION_ID: session, OI.USER_ID: text(fields, *_USER_KEYS)} if is_log else {}
    added: Attributes = {key: value for key, value in identity.items() if value}
    trace_id = span.trace_id
    is_homeless = koji.ORIGINAL_TRACE_ID in attributes or attributes.get(koji.LOG) in _SESSION_KINDS
    if (is_homeless or producer.trace_for_each_step) and (session or prompt):
        added |= {koji.ORIGINAL_TRACE_ID: trace_id, koji.PROMPT_ID: _digest(prompt, 16)}
        trace_id = _digest(f"{text(resource, 'service.name')} {session or prompt}", 32)
    return replace(span, trace_id=trace_id, attributes=added | attributes) if added else span


def as_it_was_sent(span: Span) -> Span:
    """Give a span that was moved its own trace id back."""
    original = (
        text(span.attributes, koji.ORIGINAL_TRACE_ID) if koji.PROMPT_ID in span.attributes else None
    )
    if original is None or len(original) != len(span.trace_id):
        return span
    ours = koji.ORIGINAL_TRACE_ID, koji.PROMPT_ID
    attributes = {key: value for key, value in span.attributes.items() if key not in ours}
    return replace(span, trace_id=original, attributes=attributes)


def _digest(name: str | None, digits: int) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:digits] if name else ""
