"""Split a trace into the span trees of its runs. Nothing here recurses: trees can be very deep."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from otel_koji import attributes as koji
from otel_koji.dialects import read_facts
from otel_koji.dialects.facts import text
from otel_koji.runs.model import Node
from otel_koji.spans.record import (
    FLAG_KNOWS_REMOTE,
    FLAG_REMOTE_PARENT,
    KIND_CONSUMER,
    KIND_SERVER,
    Span,
)


class Tree(Struct, eq=False):
    """The spans of one run. Its tops are roots, and orphans whose parent is missing."""

    root_id: str  # of its pipeline; "" for the rest of the trace
    nodes: list[Node] = []
    roots: list[Node] = []
    orphans: list[Node] = []

    def subtree(self, node: Node) -> list[Node]:
        return self.nodes[node.position : node.position + node.size]

    def children(self, node: Node) -> Iterator[Node]:
        position, end = node.position + 1, node.position + node.size
        while position < end:
            yield (child := self.nodes[position])
            position += child.size


def is_trace_root(span: Span) -> bool:
    """Whether a span is a root when its parent is not among the trace's spans."""
    if not span.parent_id or span.flags & FLAG_REMOTE_PARENT:
        return True
    # Jaeger and older SDKs drop the flags; the parent of a server's span is remote by nature.
    return not span.flags & FLAG_KNOWS_REMOTE and span.kind in (KIND_SERVER, KIND_CONSUMER)


def has_failed_root(spans: Iterable[Span]) -> bool:
    return any(span.failed and is_trace_root(span) for span in spans)


def split_trace(spans: Iterable[Span]) -> list[Tree]:
    """The result depends on the set of spans alone, not on their order or repeats."""
    by_id: dict[str, Span] = {}
    for span in spans:
        by_id.setdefault(span.span_id, span)
    ordered = sorted(by_id.values(), key=lambda span: (span.start_ns, span.end_ns, span.span_id))
    children: dict[str, list[Span]] = {}
    pipelines, tops = [], []
    for span in ordered:
        if koji.PIPELINE_NAME in span.attributes:
            pipelines.append(span)
        elif span.parent_id in by_id:
            children.setdefault(span.parent_id, []).append(span)
        else:
            tops.append(span)

    trees: dict[str, Tree] = {}

    def plant(top: Span, root_id: str, *, is_root: bool) -> None:
        tree = trees.setdefault(root_id, Tree(root_id))
        node = _grow(tree, top, children, by_id)
        node.is_root = is_root
        (tree.roots if is_root else tree.orphans).append(node)

    for span in pipelines:
        plant(span, span.span_id, is_root=True)
    # A span with no parent at all outranks one whose parent is said to be elsewhere.
    has_parentless = any(not span.parent_id for span in (*tops, *pipelines))
    strays = []
    for span in tops:
        if not span.parent_id or (is_trace_root(span) and not has_parentless):
            plant(span, "", is_root=True)
        else:
            strays.append(span)
    for span in strays:
        plant(span, _adopter(span, children, pipelines), is_root=False)
    for span in ordered if by_id else ():
        # What is still unplanted hangs from a cycle.
        if span.span_id in by_id:
            plant(span, _adopter(span, {}, pipelines), is_root=False)
    return list(trees.values())


def _grow(
    tree: Tree, top: Span, children: dict[str, list[Span]], unplanted: dict[str, Span]
) -> Node:
    nodes, first = tree.nodes, len(tree.nodes)
    stack: list[tuple[Span, Node | None]] = [(top, None)]
    while stack:
        span, parent = stack.pop()
        if unplanted.pop(span.span_id, None) is None:
            continue
        node = Node(span, read_facts(span), parent, parent.depth + 1 if parent else 0, len(nodes))
        nodes.append(node)
        if below := children.get(span.span_id):
            stack += [(child, node) for child in reversed(below)]
    for node in reversed(nodes[first:]):
        if node.parent is not None:
            node.parent.size += node.size
    return nodes[first]


def _adopter(orphan: Span, children: dict[str, list[Span]], pipelines: list[Span]) -> str:
    """The run of a span whose parent is lost: the one a stage names, or that was then running."""
    stack = [orphan]
    while stack:
        span = stack.pop()
        run_id = text(span.attributes, koji.RUN_ID)
        if run_id and len(run_id) == 16:
            return run_id.lower()
        stack += children.get(span.span_id, ())
    start = orphan.interval_ns[0]
    for pipeline in reversed(pipelines):
        if pipeline.start_ns <= start <= pipeline.end_ns:
            return pipeline.span_id
    return ""
