"""Spans that record the same call without one being the other's parent."""

from bisect import bisect_left
from collections.abc import Sequence

from otel_koji.dialects.facts import EMBEDDING, LLM, STREAM_END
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
    """An instrumentor may give no response id, and not be the parent of the client's own span.

    Each such span is paired with another scope's that lies within its time and agrees with it.
    """
    scope = candidates[0].span.origin.scope_name
    if all(node.span.origin.scope_name == scope for node in candidates):
        return
    paired = {*twins, *twins.values()}
    free = [n for n in candidates if n.facts.kind in (LLM, EMBEDDING) and n not in paired]
    alike: dict[tuple[object, ...], list[Node]] = {}
    for node in sorted(free, key=lambda node: node.span.start_ns):
        alike.setdefault(_outcome(node), []).append(node)
    # Earliest end first, which leaves the most choice to the rest.
    for outer in sorted(free, key=lambda node: node.span.end_ns):
        if outer.facts.response_id or outer in paired:
            continue
        inners = alike[_outcome(outer)]
        first = bisect_left(inners, outer.span.start_ns, key=lambda node: node.span.start_ns)
        for inner in inners[first : first + _MAX_CONCURRENT_ALIKE]:
            if inner not in paired and _is_inner_twin(outer, inner):
                paired.update((outer, inner))
                twins.update(_spares([outer, inner]))
                break


def _outcome(node: Node) -> tuple[object, ...]:
    return node.facts.kind, node.facts.completion_tokens, node.span.failed


def _is_inner_twin(outer: Node, inner: Node) -> bool:
    is_beneath = outer.position <= inner.position < outer.position + outer.size
    is_above = inner.position < outer.position < inner.position + inner.size
    if is_beneath or is_above or inner.span.end_ns > outer.span.end_ns:
        return False
    facts = inner.facts
    cache = (facts.cache_read_tokens or 0) + (facts.cache_write_tokens or 0)
    prompts = facts.prompt_tokens, (facts.prompt_tokens or 0) - cache
    return outer.facts.prompt_tokens in prompts and is_another_view(outer, inner)


def is_another_view(one: Node, other: Node) -> bool:
    """Whether two instrumentors name the same model."""
    models = {one.facts.model, one.facts.request_model} - {None}
    is_same_model = not models.isdisjoint((other.facts.model, other.facts.request_model))
    return is_same_model and one.span.origin.scope_name != other.span.origin.scope_name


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
