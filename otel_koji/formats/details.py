"""What several formats read from a run in the same way."""

import hashlib
import re
from collections.abc import Sequence
from uuid import UUID

from otel_koji.dialects import read_content
from otel_koji.dialects.facts import AGENT, text
from otel_koji.formats import Row
from otel_koji.runs.model import Call, Run, run_id
from otel_koji.spans.record import Span

MS = 1_000_000
_MAX_LABEL = 256
_ECHOED_USAGE = re.compile(r'"(?:prompt|input)_tokens": ?\d')


def uuid_of(name: str, prefix: str = "") -> str:
    """A UUID in version 4's form that is always the same for `name`, and begins with `prefix`."""
    digest = hashlib.sha256(name.encode()).hexdigest()
    return str(UUID((prefix + digest)[:32], version=4))


def run_uuid(otel_trace_id: str, root_id: str, koji_trace_id: str) -> str:
    """It begins with the digits of the trc_ id, so the index on those finds it."""
    return uuid_of(run_id(otel_trace_id, root_id), koji_trace_id[4:12])


def elapsed_ms(work: Span | Call) -> float:
    start, end = work.interval_ns
    return round((end - start) / MS, 3)


def inherited(run: Run, *keys: str) -> dict[Call, str]:
    """For each call, the text under one of `keys` on its spans or on the nearest span above."""
    for node in run.nodes:
        if not node.span.attributes.keys().isdisjoint(keys):
            break
    else:
        return {}
    values: list[str | None] = []
    found: dict[Call, str] = {}
    for node in run.nodes:
        own = text(node.span.attributes, *keys)
        value = own or (values[node.parent.position] if node.parent else None)
        values.append(value)
        if value and node.call and (node.call.span is node.span or node.call not in found):
            found[node.call] = value[:_MAX_LABEL]
    return found


def answering_call(calls: Sequence[Call]) -> Call | None:
    """The last chat call that succeeded; failing that the last chat call, or the last of any."""
    for call in reversed(calls):
        if not call.failed and not call.is_embedding:
            return call
    return max(reversed(calls), key=lambda call: not call.is_embedding, default=None)


def exchange(run: Run) -> tuple[str | None, str | None]:
    """What a run was asked and what it answered: its root's text, else that of its chat calls."""
    root = run.nodes[0]
    content = read_content(*(root.call.spans if root.call else [root.span]))
    prompt, response = content.prompt, content.response
    if root.call is None and len(content.output_messages) > 1:
        response = content.output_messages[-1].text
    if root.call is None and run.calls and _ECHOED_USAGE.search(response or ""):
        response = None  # a framework's whole state, of which the last answer reads better
    first = next((call for call in run.calls if not call.is_embedding), None)
    last = answering_call(run.calls)
    if not prompt and first:
        prompt = read_content(*first.spans).prompt
    if not response and last and not last.is_embedding and run.status != "failed":
        response = read_content(*last.spans).response
    if not prompt and not response:  # some record text on their agents alone
        agents = [node.span for node in run.nodes if node.facts.kind == AGENT]
        if agents:
            prompt, response = read_content(agents[0]).prompt, read_content(agents[-1]).response
    return prompt, response


def with_revision(run: Run, rows: list[Row]) -> list[Row]:
    """In a stream, a row replaces the earlier one with the same id."""
    return [row | {"revision": run.revision} for row in rows] if run.revision else rows
