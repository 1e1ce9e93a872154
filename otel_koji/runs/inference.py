"""The stages of a run that marks none: the steps that a person would name."""

from otel_koji.dialects.facts import (
    AGENT,
    EMBEDDING,
    GUARDRAIL,
    LLM,
    PROMPT,
    RERANKER,
    RETRIEVER,
    TOOL,
    TURN,
)
from otel_koji.dialects.identity import graph_node_name, is_transport
from otel_koji.runs.model import Node
from otel_koji.runs.tree import Tree

_OPERATIONS = (LLM, EMBEDDING, TOOL, RETRIEVER, RERANKER, GUARDRAIL, PROMPT, TURN)
_GRAPH_PLUMBING = ("__start__", "__end__")


def step_name(node: Node) -> str:
    return node.facts.step or graph_node_name(node.span) or node.span.name or "unknown"


def infer_steps(tree: Tree) -> list[Node]:
    """The steps under the run's roots. The caller places the orphans."""
    steps = []
    for root in tree.roots:
        is_call = root.facts.kind in (LLM, EMBEDDING)
        steps += [root] if is_call else _steps_under(tree, root) or [root]
    return steps


def is_step_material(tree: Tree, node: Node) -> bool:
    """False for a bare transport span, and for the spare copy of a call recorded elsewhere."""
    if node.call is not None:
        inside = (other.span for other in tree.subtree(node))
        return any(span is node.call.span for span in inside)
    if node.span.name in _GRAPH_PLUMBING:
        return False
    return node.facts.kind is not None or not is_transport(node.span)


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
    composite = [node for node in level if node.facts.kind not in _OPERATIONS]
    return len(composite) > 1 or any(node.size > 1 or _is_graph_node(node) for node in composite)


def _is_graph_node(node: Node) -> bool:
    return graph_node_name(node.span) is not None


def _visible_children(tree: Tree, parent: Node) -> list[Node]:
    """Children, looking through transport spans to whatever work lies behind them."""
    visible = []
    stack = list(tree.children(parent))[::-1]
    while stack:
        node = stack.pop()
        if is_step_material(tree, node):
            visible.append(node)
        elif node.call is None:
            stack += list(tree.children(node))[::-1]
    return visible
