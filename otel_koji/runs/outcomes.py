"""Give each span the status that it would have, had its producer been able to set it."""

from typing import NamedTuple

from msgspec.structs import replace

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
from otel_koji.runs.cancellation import client_left
from otel_koji.runs.failure import error_message, error_type
from otel_koji.runs.model import Node
from otel_koji.runs.tree import Tree, is_trace_root
from otel_koji.spans.record import KIND_SERVER, STATUS_ERROR, STATUS_OK

# A handler that took this part of its request's time was what the request was for.
_NEARLY_ALL = 0.8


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
    is_cancelled = bool(tree.roots) and tree.nodes[0].is_root and client_left(tree)
    for node in (tree.nodes[0], *cancelled) if is_cancelled else ():
        if node.span.failed:
            _restate(node, STATUS_OK, "")
    for root in tree.roots:
        if root.span.kind == KIND_SERVER or root.span.failed:
            _take_inner_error(tree, root)
    return Ending(is_paused, is_cancelled)


def _take_inner_error(tree: Tree, root: Node) -> None:
    """Give a root the error that a span beneath it tells better.

    JSON-RPC sends its errors under HTTP 200, so only the handler's own server span fails. And some
    servers record no more of an error than its type.
    """
    request = root.span
    if request.failed and (request.status_message or raised_by(request)):
        return
    for span in (node.span for node in tree.subtree(root)[1:] if node.span.failed):
        if request.failed:
            is_the_same = error_type(span) == error_type(request) and bool(raised_by(span))
        else:
            is_whole = span.end_ns - span.start_ns >= _NEARLY_ALL * (
                request.end_ns - request.start_ns
            )
            is_own = span.origin.resource == request.origin.resource
            is_the_same = (
                span.kind == KIND_SERVER and is_whole and is_own and not is_trace_root(span)
            )
        if is_the_same:
            _restate(root, STATUS_ERROR, error_message(span))
            return


def _fail(tree: Tree, node: Node) -> None:
    """Fail a span whose attributes say that it failed, with the error of the work beneath it."""
    message = node.span.status_message
    if not message and (failed := [c.span for c in tree.children(node) if c.span.failed]):
        message = error_message(max(failed, key=lambda span: span.end_ns))
    _restate(node, STATUS_ERROR, message)
    # A graph that cannot mark its failed node cannot mark itself either.
    graph = node.parent
    if node.facts.role == NODE and graph is not None and graph.facts.kind in (CHAIN, AGENT):
        is_own = graph.span.origin.scope_name == node.span.origin.scope_name
        if is_own and graph.facts.outcome is None and not graph.span.failed:
            graph.facts.outcome = AS_LAST_CHILD


def _last_child(tree: Tree, node: Node) -> Node:
    return max(tree.children(node), key=lambda child: child.span.end_ns)


def _restate(node: Node, status: int, message: str) -> None:
    node.sent = node.sent or node.span
    node.span = replace(node.span, status=status, status_message=message)
