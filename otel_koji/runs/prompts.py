"""Make a root span for each prompt of a session that has only log records or rootless spans."""

import hashlib
from collections import defaultdict, deque
from dataclasses import dataclass, field

from msgspec.structs import replace
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects.facts import LLM, TOOL, Facts, text
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Node
from otel_koji.spans import log_kinds
from otel_koji.spans.record import STATUS_ERROR, Span

# Where nothing marks a new prompt, a silence this long does. An agent's own steps follow one
# another within seconds, so a longer silence is a person reading and typing.
PAUSE_NS = 60 * 10**9
# A tool's log record and its span end within this time of each other.
_SAME_TOOL_NS = 10**9


@dataclass
class _Prompt:
    prompt_id: str | None
    opening: Node | None = None  # the record of what the user typed
    members: list[Node] = field(default_factory=list)
    end_ns: int = 0


def add_prompt_roots(nodes: dict[str, Node]) -> None:
    """Put the parentless nodes of a session's trace, or of a trace of logs, under new roots."""
    if not all(
        koji.LOG in n.span.attributes or koji.PROMPT_ID in n.span.attributes for n in nodes.values()
    ):
        return
    _drop_tools_with_spans(nodes)
    loose = [node for node in nodes.values() if node.span.parent_id not in nodes]
    loose.sort(key=lambda node: (node.span.interval_ns, node.span.span_id))
    for prompt in _group(loose):
        root = _root_of(prompt)
        if prompt.opening is not None:
            del nodes[prompt.opening.span.span_id]
        nodes[root.span.span_id] = root
        for node in prompt.members:
            node.sent = node.sent or node.span
            node.span = replace(node.span, parent_id=root.span.span_id)


def _drop_tools_with_spans(nodes: dict[str, Node]) -> None:
    """Remove the log record of each tool call that a span records too."""
    tools = sorted(
        (node for node in nodes.values() if node.facts.kind == TOOL),
        key=lambda node: (node.span.end_ns, node.span.span_id),
    )
    span_ends: dict[str | None, deque[int]] = defaultdict(deque)
    for node in tools:
        if koji.LOG not in node.span.attributes:
            span_ends[node.facts.step].append(node.span.end_ns)
    for record in (node for node in tools if koji.LOG in node.span.attributes):
        ends = span_ends[record.facts.step]
        while ends and ends[0] < record.span.start_ns - _SAME_TOOL_NS:
            ends.popleft()
        if ends and ends[0] <= record.span.end_ns + _SAME_TOOL_NS:
            ends.popleft()
            del nodes[record.span.span_id]


def _group(loose: list[Node]) -> list[_Prompt]:
    prompts: list[_Prompt] = []
    by_id: dict[str | None, _Prompt] = {}
    current = None
    for node in loose:
        attributes = node.span.attributes
        start, end = node.span.interval_ns
        prompt_id = text(attributes, koji.PROMPT_ID)
        opens = attributes.get(koji.LOG) == log_kinds.PROMPT
        if prompt_id in by_id and not (opens and by_id[prompt_id].opening):
            current = by_id[prompt_id]
        elif (
            current is None
            or opens
            or (prompt_id and current.prompt_id)
            or (start - current.end_ns > PAUSE_NS and not (current.opening or current.prompt_id))
        ):
            prompts.append(current := _Prompt(None))
        if prompt_id and current.prompt_id is None:
            current.prompt_id, by_id[prompt_id] = prompt_id, current
        if opens:
            current.opening = node
        else:
            current.members.append(node)
        current.end_ns = max(current.end_ns, end)
    return prompts


def _root_of(prompt: _Prompt) -> Node:
    first = (prompt.opening or prompt.members[0]).span
    attributes = {koji.LOG: log_kinds.PROMPT} | {
        key: first.attributes[key] for key in (OI.SESSION_ID, OI.USER_ID) if key in first.attributes
    }
    # The id must not change as more records come, so it is the prompt's own where there is one.
    seed = first.span_id if prompt.opening else prompt.prompt_id or first.span_id
    span = Span(
        first.trace_id,
        hashlib.sha256(f"prompt {seed}".encode()).hexdigest()[:16],
        "",
        "prompt",
        min(node.span.interval_ns[0] for node in (prompt.opening, *prompt.members[:1]) if node),
        prompt.end_ns,
        first.attributes if prompt.opening else attributes,
        first.origin,
        pii=first.pii if prompt.opening else (),
    )
    calls = [node.span for node in prompt.members if node.facts.kind == LLM]
    if calls and (last := max(calls, key=lambda call: call.end_ns)).failed:
        span.status, span.status_message = STATUS_ERROR, error_message(last)
    return Node(span, Facts(), sent=prompt.opening.sent if prompt.opening else None)
