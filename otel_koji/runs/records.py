"""Turn a trace's spans, their events and its log records into nodes with facts.

An event or a record that counts tokens completes its span if that span is the call. Otherwise it
becomes a span of its own, so that everything after this deals in spans alone.
"""

import hashlib
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.dialects import read_facts
from otel_koji.dialects.events import read_event, read_record
from otel_koji.dialects.facts import (
    CHAIN,
    EMBEDDING,
    HINTS_AT_CALL,
    LIKELY_CALL,
    LLM,
    NODE,
    PLUMBING,
    Facts,
    call_kind,
)
from otel_koji.dialects.generic import model_under_any_key
from otel_koji.runs.merging import counts_agree, merge_facts
from otel_koji.runs.model import Node
from otel_koji.spans import log_kinds
from otel_koji.spans.record import Span

_OWN_NODES = (log_kinds.CALL, log_kinds.REQUEST, log_kinds.TOOL, log_kinds.PROMPT)
# A record that names a trace and no span goes to one of this many spans, the latest to begin.
_LOOK_BACK = 256


def read_nodes(spans: Sequence[Span], logs: Sequence[Span]) -> dict[str, Node]:
    """Return the nodes by span id. The result depends on neither order nor repeats."""
    by_id: dict[str, Span] = {}
    for span in spans:
        by_id.setdefault(span.span_id, span)
    nodes: dict[str, Node] = {}
    if logs:
        for record in _join(by_id, {log.span_id: log for log in logs}.values()):
            nodes[record.span_id] = _record_node(record)
    parents: set[str] | None = None
    for span_id, span in by_id.items():
        node = nodes[span_id] = Node(span, read_facts(span))
        if span.events and (read := list(filter(None, (read_event(span, e) for e in span.events)))):
            parents = parents or {other.parent_id for other in by_id.values()}
            for child in _take_events(node, read, is_leaf=span_id not in parents):
                nodes[child.span.span_id] = child
    return nodes


def is_made_from_an_event(node: Node) -> bool:
    return node.sent is None and node.parent is not None and koji.LOG in node.span.attributes


def _join(by_id: dict[str, Span], logs: Iterable[Span]) -> list[Span]:
    """Make each record an event of the span that it names. Return those that stand alone."""
    joining: dict[str, list[Span]] = {}
    alone = []
    latest_first: list[Span] = []
    for log in sorted(logs, key=lambda log: (log.start_ns, log.span_id)):
        kind, parent_id = log.attributes[koji.LOG], log.parent_id
        if (
            kind == log_kinds.CALL
            and not parent_id
            and koji.ORIGINAL_TRACE_ID not in log.attributes
        ):
            latest_first = (
                latest_first
                or sorted(
                    by_id.values(), key=lambda span: (span.start_ns, span.span_id), reverse=True
                )[:_LOOK_BACK]
            )
            around = (s for s in latest_first if s.start_ns <= log.start_ns <= s.end_ns)
            parent_id = next((span.span_id for span in around), "")
        if parent_id in by_id and kind in (True, log_kinds.CALL):
            joining.setdefault(parent_id, []).append(log)
        elif kind in _OWN_NODES and log.events:
            alone.append(log)
    for span_id, records in joining.items():
        span = by_id[span_id]
        own = {(event.name, event.time_ns): event for event in span.events}
        events = [e for log in records for e in log.events if own.get((e.name, e.time_ns)) != e]
        pii = {*span.pii, *(category for log in records for category in log.pii)}
        by_id[span_id] = replace(span, events=(*span.events, *events), pii=tuple(sorted(pii)))
    return alone


def _record_node(record: Span) -> Node:
    span, facts = read_record(record, record.attributes[koji.LOG])
    span.span_id, span.parent_id, span.pii = record.span_id, record.parent_id, record.pii
    span.attributes = span.attributes | record.attributes
    _name_call(facts)
    return Node(span, facts, sent=record)


def _take_events(node: Node, read: list[tuple[Span, Facts]], *, is_leaf: bool) -> list[Node]:
    """Give the node what its events say of it, and return a node for each further call."""
    own = node.facts
    is_call = own.kind in (LLM, EMBEDDING)
    is_unknown = own.kind is None or (own.kind == CHAIN and own.model is not None)
    may_be_call = is_call or (is_leaf and is_unknown and own.role not in (NODE, PLUMBING))
    counted: list[tuple[Span, Facts]] = []
    request: tuple[Span, Facts] | None = None  # an event that begins a call
    if not own.model and any(facts.has_usage and not facts.model for _, facts in read):
        own.model = model_under_any_key(node.span)
    for span, facts in read:
        if not facts.has_usage:
            own.leave_unread(facts.unread or ())
            if facts.role == HINTS_AT_CALL and own.kind is None:
                own.role = own.role or HINTS_AT_CALL
            request = (span, facts) if facts.kind in (LLM, EMBEDDING) else request
            continue
        if request is not None:
            span.start_ns = min(span.start_ns, request[0].start_ns)
            _complete(facts, request[1])
            request = None
        if counted and _is_told_again(counted[-1], span, facts):
            merge_facts(counted[-1][1], facts)
        elif counted and may_be_call and _is_later_in_one_stream(counted[-1][1], facts):
            counted[-1] = span, facts
        else:
            counted.append((span, facts))
    if len(counted) == 1 and may_be_call:
        facts = counted[0][1]
        if not own.has_usage or counts_agree(own, facts):
            _complete(own, facts)
            return []
    if request is not None and not counted and (may_be_call or own.kind is None):
        _complete(own, request[1])
        own.role = own.role if is_call else LIKELY_CALL
    children = []
    for index, (span, facts) in enumerate(counted):
        span.span_id = hashlib.sha256(f"{span.parent_id} {index}".encode()).hexdigest()[:16]
        span.attributes = span.attributes | {koji.LOG: log_kinds.CALL}
        _name_call(facts)
        children.append(Node(span, facts))
    return children


def _is_told_again(earlier: tuple[Span, Facts], span: Span, facts: Facts) -> bool:
    """Whether two events in a row are about one call. Two with the same name are two calls."""
    ids = earlier[1].response_id, facts.response_id
    if all(ids):
        return ids[0] == ids[1] and counts_agree(earlier[1], facts)
    return earlier[0].name != span.name and counts_agree(earlier[1], facts)


def _is_later_in_one_stream(earlier: Facts, facts: Facts) -> bool:
    """Whether an event repeats a call's input with more output, as each chunk of a stream may."""
    has_grown = (facts.completion_tokens or 0) > (earlier.completion_tokens or 0)
    is_same_request = all(
        getattr(earlier, name) == getattr(facts, name)
        for name in ("prompt_tokens", "response_id", "model")
    )
    return has_grown and is_same_request and not earlier.finish_reason


def _complete(facts: Facts, other: Facts) -> None:
    """Add what an event says about the same call to the span's facts."""
    is_call = facts.kind in (LLM, EMBEDDING)
    role = facts.role if is_call else other.role if other.kind else LIKELY_CALL
    merge_facts(facts, other)
    if facts.model or is_call:
        facts.kind = EMBEDDING if EMBEDDING in (facts.kind, other.kind) else call_kind(facts.model)
        facts.role = role


def _name_call(facts: Facts) -> None:
    """Name a call after its model. A record's own name, such as `sse_event`, says little."""
    if facts.kind in (LLM, EMBEDDING) and facts.model:
        operation = "chat" if facts.kind == LLM else "embeddings"
        facts.step = f"{operation} {facts.request_model or facts.model}"
