"""Give each span the status that it would have, had its producer been able to set it."""

from msgspec.structs import replace

from otel_koji.dialects.circumstances import raised_by
from otel_koji.dialects.facts import AS_LAST_CHILD, FAILED, PASSED, PAUSED
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Node
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK


def settle_outcomes(tree: Tree) -> bool:
    """Return whether the run paused for a person."""
    is_paused = False
    for node in reversed(tree.nodes):
        outcome = node.facts.outcome
        if outcome is None:
            continue
        if outcome == FAILED and not node.span.failed:
            _restate(node, STATUS_ERROR, node.span.status_message)
        elif outcome in (PAUSED, PASSED):
            is_paused |= outcome == PAUSED
            _restate(node, STATUS_OK, "")
        elif outcome == AS_LAST_CHILD and node.size > 1:
            last = max(tree.children(node), key=lambda child: child.span.end_ns).span
            if last.failed and not raised_by(node.span):
                _restate(node, STATUS_ERROR, error_message(last))
    return is_paused


def _restate(node: Node, status: int, message: str) -> None:
    node.sent, node.span = node.span, replace(node.span, status=status, status_message=message)
