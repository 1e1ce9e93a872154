"""Infer the stages of a run that marks none: the steps that a person would name."""

from collections import Counter

from otel_koji.dialects.facts import (
    AGENT,
    EMBEDDING,
    GUARDRAIL,
    LLM,
    NODE,
    PLUMBING,
    PROMPT,
    RERANKER,
    RETRIEVER,
    TOOL,
    TURN,
)
from otel_koji.runs.internals import is_named_as_waiting
from otel_koji.runs.model import Node
from otel_koji.runs.names import general_name
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import KIND_CONSUMER, KIND_PRODUCER

_OPERATIONS = (LLM, EMBEDDING, TOOL, RETRIEVER, RERANKER, GUARDRAIL, PROMPT)
_MAX_NAME = 256
# An empty span that recurs this often beside real work is a loop's tick, not a step.
_MANY = 10


def step_name(node: Node) -> str:
    return node.facts.step or node.span.name or "unknown"


def infer_steps(tree: Tree) -> list[Node]:
    """Return the steps under the run's roots. The caller places the orphans."""
    steps = []
    for root in tree.roots:
        is_step = root.facts.kind in (LLM, EMBEDDING) or (_is_graph_node(root) and tree.above)
        steps += [root] if is_step else _steps_under(tree, root) or [root]
    return steps


def steps_at(tree: Tree, orphan: Node) -> list[Node]:
    """Return the steps for a span whose parent is lost: itself, or those beneath it."""
    return [orphan] if is_step_material(tree, orphan) else _visible_children(tree, orphan)


def is_step_material(tree: Tree, node: Node) -> bool:
    """Whether a span can be a step. Framework internals, log lines, polls and duplicates cannot."""
    facts, span = node.facts, node.span
    if node.call is not None:
        if node.call.spans[0] is span:
            return True
        inside = (other.span for other in tree.subtree(node))
        return any(span is node.call.span for span in inside)
    if facts.role == PLUMBING or (facts.kind == TURN and node.size > 1):
        return False
    if facts.kind is not None or facts.role == NODE:
        return True
    if span.kind in (KIND_PRODUCER, KIND_CONSUMER) or is_named_as_waiting(node):
        return any(other.facts.kind for other in tree.subtree(node))
    return node.size > 1 or span.start_ns != span.end_ns or span.failed


def _steps_under(tree: Tree, root: Node) -> list[Node]:
    level = first_level = _visible_children(tree, root)
    # An only child is a wrapper if, further down, the work divides into steps.
    while len(level) == 1 and not _is_graph_node(level[0]):
        if level[0].facts.kind in (LLM, EMBEDDING):
            return first_level
        level = _visible_children(tree, level[0])
    if level is not first_level and not _divides_into_steps(level):
        return first_level
    steps = []
    for node in level:
        inner = [] if _is_graph_node(node) else _visible_children(tree, node)
        is_graph = len(inner) > 1 and all(map(_is_graph_node, inner))
        steps += inner if is_graph else [node]
    # Beside named agents or graph nodes, an embedding that nobody named is not a step.
    named = [node for node in steps if node.facts.kind != EMBEDDING or node.facts.step]
    only_agents = all(node.facts.kind == AGENT or _is_graph_node(node) for node in named)
    return named if named and only_agents else steps


def _divides_into_steps(level: list[Node]) -> bool:
    composite = [n for n in level if n.facts.kind not in _OPERATIONS or _is_graph_node(n)]
    # An agent's own calls beside a delegate are its turns, and the agent is the step.
    if len(composite) < len(level) and any(_is_turn(node.parent) for node in level):
        return False
    return len(composite) > 1 or any(node.size > 1 or _is_graph_node(node) for node in composite)


def _is_turn(node: Node | None) -> bool:
    return node is not None and node.facts.kind == TURN


def _is_graph_node(node: Node) -> bool:
    return node.facts.role == NODE


def _visible_children(tree: Tree, parent: Node) -> list[Node]:
    """Return a node's children, with internals and an agent's turns replaced by their children."""
    visible = []
    stack = list(tree.children(parent))[::-1]
    while stack:
        node = stack.pop()
        if is_step_material(tree, node):
            visible.append(node)
        elif node.call is None:
            stack += list(tree.children(node))[::-1]
    return _without_ticks(visible) if len(visible) > _MANY else visible


def _without_ticks(level: list[Node]) -> list[Node]:
    names = {
        node: general_name(node.span.name[:_MAX_NAME])
        for node in level
        if node.size == 1 and node.facts.kind is None and node.facts.role is None
    }
    repeats = Counter(names.values())
    kept = [n for n in level if n not in names or repeats[names[n]] < _MANY or n.span.failed]
    return kept or level
