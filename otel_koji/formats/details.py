"""Ids, durations and text that several formats read from a run in the same way."""

import hashlib
import re
from collections.abc import Sequence
from uuid import UUID

from otel_koji.dialects import read_content
from otel_koji.dialects.facts import AGENT, text
from otel_koji.formats import Row
from otel_koji.runs.model import Call, Run, run_id
from otel_koji.spans.record import Span

MS = 1_000_000  # nanoseconds in a millisecond
_MAX_LABEL = 256
_ECHOED_USAGE = re.compile(r'"(?:prompt|input)_tokens": ?\d')


def uuid_of(name: str, prefix: str = "") -> str:
    """Return a version 4 UUID that is always the same for `name`, and begins with `prefix`."""
    digest = hashlib.sha256(name.encode()).hexdigest()
    return str(UUID((prefix + digest)[:32], version=4))


def run_uuid(otel_trace_id: str, root_id: str, koji_trace_id: str) -> str:
    """Return a run's UUID. It starts with the trc_ id's digits, so that id's index can find it."""
    return uuid_of(run_id(otel_trace_id, root_id), koji_trace_id[4:12])


def elapsed_ms(work: Span | Call) -> float:
    start, end = work.interval_ns
    return round((end - start) / MS, 3)


def inherited(run: Run, *keys: str) -> dict[Call, str]:
    """Map each call to the text of one of `keys`, from its spans or their nearest ancestor."""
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
    """Return the last successful chat call, else the last chat call, else the last call."""
    for call in reversed(calls):
        if not call.failed and not call.is_embedding:
            return call
    return max(reversed(calls), key=lambda call: not call.is_embedding, default=None)


def exchange(run: Run) -> tuple[str | None, str | None]:
    """Return a run's prompt and response, from its root span or else from its chat calls."""
    root = run.nodes[0]
    content = read_content(*(root.call.spans if root.call else [root.span]))
    prompt, response = content.prompt, content.response
    if root.call is None and len(content.output_messages) > 1:
        response = content.output_messages[-1].text
    if root.call is None and run.calls and _ECHOED_USAGE.search(response or ""):
        response = None  # this is a framework's whole state; the last answer is clearer
    first = next((call for call in run.calls if not call.is_embedding), None)
    last = answering_call(run.calls)
    if not prompt and first:
        prompt = read_content(*first.spans).prompt
    if not response and last and not last.is_embedding and run.status != "failed":
        response = read_content(*last.spans).response
    if not prompt and not response:  # some producers record text only on agent spans
        agents = [node.span for node in run.nodes if node.facts.kind == AGENT]
        if agents:
            prompt, response = read_content(agents[0]).prompt, read_content(agents[-1]).response
    return prompt, response


def with_revision(run: Run, rows: list[Row]) -> list[Row]:
    """Add `revision` to the rows of a revised run. They replace earlier rows with the same ids."""
    return [row | {"revision": run.revision} for row in rows] if run.revision else rows
