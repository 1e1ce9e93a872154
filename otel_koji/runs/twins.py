"""Spans that record the same call without one being the other's parent."""

from bisect import bisect_left
from collections.abc import Sequence

from otel_koji.dialects.facts import EMBEDDING, LLM, STREAM_END
from otel_koji.dialects.identity import is_langchain
from otel_koji.runs.model import Node

_MAX_CONCURRENT_ALIKE = 256


def find_twins(candidates: Sequence[Node]) -> dict[Node, Node]:
    """Map each spare span to the one that is kept in its place."""
    if len(candidates) < 2:
        return {}
    twins = _twins_by_id(candidates)
    _add_twins_without_id(candidates, twins)
    if any(node.facts.role == STREAM_END for node in candidates):
        _add_stream_ends(candidates, twins)
    return twins


def _twins_by_id(candidates: Sequence[Node]) -> dict[Node, Node]:
    """The same response id, and times that overlap."""
    by_response: dict[str, list[Node]] = {}
    for node in candidates:
        if node.facts.response_id and node.facts.kind in (LLM, EMBEDDING, None):
            by_response.setdefault(node.facts.response_id, []).append(node)
    twins = {}
    for nodes in by_response.values():
        if len(nodes) == 1:
            continue
        groups: list[list[Node]] = []
        group_end = -1
        for node in sorted(nodes, key=lambda node: node.span.interval_ns):
            start, end = node.span.interval_ns
            if start >= group_end and not (groups and start == groups[-1][-1].span.start_ns):
                groups.append([])
            groups[-1].append(node)
            group_end = max(group_end, end)
        for group in groups:
            twins.update(_spares(group))
    return twins


def _spares(group: Sequence[Node]) -> dict[Node, Node]:
    # The deepest span is the one inside the step that made the call.
    kept = max(group, key=lambda node: (not node.span.failed, node.depth, -node.position))
    return {node: kept for node in group if node is not kept}


def _add_twins_without_id(candidates: Sequence[Node], twins: dict[Node, Node]) -> None:
    """LangChain loses a stream's response id, and the client's own span is not beneath its span.

    Each such span is paired with one that lies within its time and agrees on everything else.
    """
    outers = [n for n in candidates if not n.facts.response_id and is_langchain(n.span)]
    if not outers:
        return
    paired = {*twins, *twins.values()}
    alike: dict[tuple[object, ...], list[Node]] = {}
    for node in sorted(candidates, key=lambda node: node.span.start_ns):
        if node.size == 1 and node not in paired and not is_langchain(node.span):
            alike.setdefault(_outcome(node), []).append(node)
    # Earliest end first, which leaves the most choice to the rest.
    for outer in sorted(outers, key=lambda node: node.span.end_ns):
        if outer.size > 1 or not (model := outer.facts.model):
            continue
        inners = alike.get(_outcome(outer), [])
        first = bisect_left(inners, outer.span.start_ns, key=lambda node: node.span.start_ns)
        for index, inner in enumerate(inners[first : first + _MAX_CONCURRENT_ALIKE], first):
            same_model = model in (inner.facts.model, inner.facts.request_model)
            if same_model and inner.span.end_ns <= outer.span.end_ns:
                twins.update(_spares([outer, inners.pop(index)]))
                break


def _outcome(node: Node) -> tuple[object, ...]:
    facts = node.facts
    return facts.kind, facts.prompt_tokens, facts.completion_tokens, node.span.failed


def _add_stream_ends(candidates: Sequence[Node], twins: dict[Node, Node]) -> None:
    """Pair each with the request, still without usage, that ended as its stream began."""
    waiting: dict[tuple[Node | None, str | None], list[Node]] = {}
    for node in candidates:
        requests = waiting.setdefault((node.parent, node.facts.request_model), [])
        if node.facts.role != STREAM_END:
            if not node.facts.has_usage and not node.span.failed:
                requests.append(node)
        elif requests and node not in twins:
            began = node.span.start_ns - (node.facts.stream_ms or 0) * 1e6
            gaps = [abs(other.span.end_ns - began) for other in requests[-_MAX_CONCURRENT_ALIKE:]]
            request = requests.pop(gaps.index(min(gaps)) - len(gaps))
            start, end = request.span.interval_ns
            request.extent_ns = start, max(end, node.span.end_ns)
            twins[node] = request
