"""Correct the parents that a producer gave to spans, where their times show them to be wrong."""

from bisect import bisect_left

from msgspec.structs import replace

from otel_koji.dialects.facts import AGENT, NODE
from otel_koji.runs.model import Node

_MAX_CLIMB = 64
_MAX_STEPS_SEARCHED = 1000  # under one parent


def correct_parents(nodes: dict[str, Node]) -> None:
    steps = []
    for node in nodes.values():
        if node.facts.role == NODE:
            steps.append(node)
        elif node.facts.kind == AGENT:
            parent = nodes.get(node.span.parent_id)
            if parent is not None and 0 < parent.span.end_ns < node.span.start_ns:
                steps.append(node)
    if not steps:
        return
    moves = {node: _open_ancestor(node, nodes) for node in steps if node.facts.role != NODE}
    parent_ids = {node.span.parent_id for node in nodes.values()}
    empty = [n for n in steps if n.facts.role == NODE and n.span.span_id not in parent_ids]
    for node, parent in (moves | _work_during(empty, nodes)).items():
        if parent is not None:
            node.sent = node.sent or node.span
            node.span = replace(node.span, parent_id=parent.span.span_id)


def _open_ancestor(agent: Node, nodes: dict[str, Node]) -> Node | None:
    """Return the nearest ancestor that was still running when an agent began.

    An agent under another that had already ended got that parent from a leaked context.
    """
    above, follows_an_agent = agent, False
    for _ in range(_MAX_CLIMB):
        if (parent := nodes.get(above.span.parent_id)) is None:
            return None
        if parent.span.end_ns >= agent.span.start_ns:
            return parent if follows_an_agent else None
        above, follows_an_agent = parent, follows_an_agent or parent.facts.kind == AGENT
    return None


def _work_during(empty_steps: list[Node], nodes: dict[str, Node]) -> dict[Node, Node | None]:
    """Find the siblings that ran within a step's time. Such a step passed on no context.

    Work that lies within two such steps stays where it is.
    """
    by_parent: dict[str, list[Node]] = {}
    for step in empty_steps:
        by_parent.setdefault(step.span.parent_id, []).append(step)
    siblings: dict[str, list[Node]] = {}
    for node in nodes.values() if by_parent else ():
        if node.span.parent_id in by_parent and node.facts.kind and node.facts.role != NODE:
            siblings.setdefault(node.span.parent_id, []).append(node)
    moves: dict[Node, Node | None] = {}
    for parent_id, work in siblings.items():
        work.sort(key=lambda node: node.span.start_ns)
        steps = by_parent[parent_id]
        for step in steps if len(steps) <= _MAX_STEPS_SEARCHED else ():
            start, end = step.span.interval_ns
            first, last = (
                bisect_left(work, t, key=lambda n: n.span.start_ns) for t in (start, end)
            )
            for node in work[first:last]:
                if node.span.end_ns <= end and node.span.interval_ns != (start, end):
                    moves[node] = None if node in moves else step
    return moves
