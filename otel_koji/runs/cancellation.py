"""Tell whether a request ended because its client went away. Each server shows it differently."""

from otel_koji import attributes as koji
from otel_koji.dialects.circumstances import raised_by
from otel_koji.dialects.facts import CANCELLED, LLM, amount
from otel_koji.dialects.producers import producer_of
from otel_koji.runs.failure import error_type
from otel_koji.runs.model import Node
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import KIND_SERVER, Span

# When a client leaves, the work for it is cancelled and its request ends within this time.
_UNWINDING_NS = 250_000_000
_LOST_CONNECTION = ("ConnectionError", "ConnectionResetError", "BrokenPipeError", "ECONNRESET")


def client_left(tree: Tree) -> bool:
    root, *others = tree.nodes
    request = root.span
    if root.facts.outcome == CANCELLED or koji.CANCELLED in request.attributes:
        return True
    if request.kind != KIND_SERVER:
        return False
    if request.failed:
        return _lost_its_connection(request, others)
    return any(_shows_it(node, request) for node in others)


def _lost_its_connection(request: Span, others: list[Node]) -> bool:
    """Whether the answer had begun, and the connection that broke was not one of the work's own."""
    kind = error_type(request)
    status = amount(request.attributes, "http.response.status_code", "http.status_code") or 500
    is_the_clients = kind in _LOST_CONNECTION and status < 400 and not raised_by(request)
    return is_the_clients and all(error_type(node.span) != kind for node in others)


def _shows_it(node: Node, request: Span) -> bool:
    span, facts = node.span, node.facts
    if span.attributes.get("asgi.event.type") == "http.disconnect":
        # ASGI servers also send this once the answer is complete, but that is after the request.
        return span.end_ns < request.end_ns and " http receive" in span.name
    if abs(request.end_ns - span.end_ns) > _UNWINDING_NS:
        return False  # elsewhere, a cancellation is a timeout or the loser of a race
    if facts.outcome == CANCELLED:
        return not producer_of(span.origin.scope_name).traces_internals  # they stop their own loops
    is_cut_off = facts.kind == LLM and not (facts.has_usage or facts.finish_reason or span.failed)
    return is_cut_off and span.start_ns < request.end_ns < span.end_ns
