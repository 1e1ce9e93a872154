"""Give each span the status that it would have, had its producer been able to set it."""

from typing import NamedTuple

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.dialects.circumstances import raised_by
from otel_koji.dialects.facts import (
    AGENT,
    AS_LAST_CHILD,
    CANCELLED,
    CHAIN,
    FAILED,
    NODE,
    PASSED,
    PAUSED,
)
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Node
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import KIND_SERVER, STATUS_ERROR, STATUS_OK, Span

# When a client leaves, the work for it is cancelled and its request ends within this time.
_UNWINDING_NS = 250_000_000


class Ending(NamedTuple):
    interrupted: bool  # the run paused for a person
    cancelled: bool  # its client went away


def correct_statuses(tree: Tree) -> Ending:
    is_paused = False
    cancelled = []
    for node in reversed(tree.nodes):
        outcome = node.facts.outcome
        if outcome is None:
            continue
        if outcome == FAILED and not node.span.failed:
            _fail(tree, node)
        elif outcome in (PAUSED, PASSED):
            is_paused |= outcome == PAUSED
            _restate(node, STATUS_OK, "")
        elif outcome == CANCELLED:
            cancelled.append(node)
        elif outcome == AS_LAST_CHILD and node.size > 1:
            last = _last_child(tree, node).span
            if last.failed and not raised_by(node.span):
                _restate(node, STATUS_ERROR, error_message(last))
    is_cancelled = bool(tree.roots) and _client_left(tree.roots[0], cancelled)
    for node in cancelled if is_cancelled else ():
        _restate(node, STATUS_OK, "")
    return Ending(is_paused, is_cancelled)


def _fail(tree: Tree, node: Node) -> None:
    """Fail a span whose attributes say that it failed, with the error of the work beneath it."""
    message = node.span.status_message
    if node.size > 1 and not message and (last := _last_child(tree, node).span).failed:
        message = error_message(last)
    _restate(node, STATUS_ERROR, message)
    # A graph that cannot mark its failed node cannot mark itself either.
    graph = node.parent
    if node.facts.role == NODE and graph is not None and graph.facts.kind in (CHAIN, AGENT):
        is_own = graph.span.origin.scope_name == node.span.origin.scope_name
        if is_own and graph.facts.outcome is None and not graph.span.failed:
            graph.facts.outcome = AS_LAST_CHILD


def _client_left(root: Node, cancelled: list[Node]) -> bool:
    """Elsewhere than at the end of a request, a cancellation is a timeout or a race."""
    span = root.span
    if root.facts.outcome == CANCELLED or koji.CANCELLED in span.attributes:
        return True
    is_request = span.kind == KIND_SERVER and not span.failed
    return is_request and any(_ends_with(node.span, span) for node in cancelled)


def _ends_with(span: Span, request: Span) -> bool:
    return abs(request.end_ns - span.end_ns) <= _UNWINDING_NS


def _last_child(tree: Tree, node: Node) -> Node:
    return max(tree.children(node), key=lambda child: child.span.end_ns)


def _restate(node: Node, status: int, message: str) -> None:
    node.sent = node.sent or node.span
    node.span = replace(node.span, status=status, status_message=message)
