"""The span tree of one run. Nothing here recurses: trees can be very deep."""

from collections.abc import Collection, Iterable, Iterator

from msgspec import Struct

from otel_koji.runs.model import Node
from otel_koji.spans.record import (
    FLAG_KNOWS_REMOTE,
    FLAG_REMOTE_PARENT,
    KIND_CONSUMER,
    KIND_SERVER,
    Span,
)

_BACKGROUND_TASKS = ("BackgroundTask ", "fastapi.background_task")
_QUEUE_OPERATION = ("messaging.operation", "messaging.operation.type")


class Tree(Struct, eq=False):
    """The spans of one run: its roots, its orphans (whose parent is missing) and all below."""

    root_id: str  # the span id of its first root, which may not have arrived
    is_pipeline: bool = False
    is_named: bool = False  # its root is a pipeline, or was named by `--run-at`
    above: Node | None = None  # the parent of its root, where that is in another tree
    nodes: list[Node] = []
    roots: list[Node] = []
    orphans: list[Node] = []

    def subtree(self, node: Node) -> list[Node]:
        return self.nodes[node.position : node.position + node.size]

    def remove_leaves(self, leaves: Collection[Node]) -> None:
        self.nodes = [node for node in self.nodes if node not in leaves]
        for position, node in enumerate(self.nodes):
            node.position, node.size = position, 1
        for node in reversed(self.nodes):
            if node.parent is not None:
                node.parent.size += node.size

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
    """Whether a request or a job failed."""
    return any(span.failed and (is_trace_root(span) or is_job(span)) for span in spans)


def is_job(span: Span) -> bool:
    """Whether a span is work taken from a queue, or a task that FastAPI runs after its answer."""
    if span.kind == KIND_CONSUMER or span.name.startswith(_BACKGROUND_TASKS):
        return True
    return any(span.attributes.get(key) == "process" for key in _QUEUE_OPERATION)
