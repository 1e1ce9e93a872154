"""Find spans that only wait beside the work, and keep them off the critical path."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from functools import cached_property

from otel_koji import attributes as koji
from otel_koji.runs.internals import is_named_as_waiting, working_nodes
from otel_koji.runs.model import Node, Run

_MS = 1_000_000
# A watcher is stopped when the work ends, so it ends within this, and this part of its length.
_STOP_MS, _STOP_PART = 5, 0.02
_MAX_PIECES = 64
_DATABASE = ("db.system", "db.system.name")
_SQL_VERBS = ("SELECT", "INSERT", "UPDATE", "DELETE")

Interval = tuple[int, int]  # in milliseconds


class Waits:
    """Tells, for each span of a run, which parts of its time may be on the critical path."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def time_left_to(self, node: Node) -> list[Interval] | None:
        """Return the parts of a span's time that may be on the critical path; None means all."""
        if node.call is not None:
            is_a_copy = node.size == 1 and node.call.span is not node.span
            return [] if is_a_copy and koji.LOG in node.span.attributes else None
        if node.facts.kind is not None or koji.STAGE_NAME in node.span.attributes:
            return None
        is_waiting = is_named_as_waiting(node)
        if not is_waiting and _is_a_query(node):
            return None  # a query is work of its own, and the run may have waited for it
        if (
            not is_waiting
            and node.stage is not None
            and not (node.is_stage and len(self._run.stages) > 1)
        ):
            return None
        if node.size > 1 and (node in self._working or node in self._above_stages):
            return None
        start, end = _interval(node)
        if is_waiting and _is_for_the_client(node):
            return []
        if node.is_stage and not self._ends_with_a_working_stage(node, start, end):
            return None
        busy = self._other_work if is_waiting or node.is_stage else self._stages
        return _gaps(start, end, busy)

    @cached_property
    def _working(self) -> set[Node]:
        return working_nodes(self._run.nodes)

    @cached_property
    def _above_stages(self) -> set[Node | None]:
        above: set[Node | None] = set()
        for node in reversed(self._run.nodes):
            if node.is_stage or node in above:
                above.add(node.parent)
        return above

    @cached_property
    def _stages(self) -> list[Interval]:
        return _merged(_interval(node) for node in self._run.nodes if node.is_stage)

    @cached_property
    def _other_work(self) -> list[Interval]:
        """Return the times of the innermost spans that do real work."""
        return _merged(
            _interval(node)
            for node in self._run.nodes
            if (
                node.call is not None or node.size == 1 or (node.is_stage and node in self._working)
            )
            and not is_named_as_waiting(node)
            and not (node.is_stage and self._ends_with_a_working_stage(node, *_interval(node)))
        )

    @cached_property
    def _working_stages(self) -> list[Interval]:
        """Return the end and start of each stage that has a model call, a tool or a retrieval."""
        stages = (node for node in self._run.nodes if node.is_stage and node in self._working)
        return sorted((end, start) for start, end in map(_interval, stages))

    def _ends_with_a_working_stage(self, node: Node, start: int, end: int) -> bool:
        """Whether a stage that does no work began before one that does, and stopped with it."""
        if node in self._working or koji.STAGE_NAME in node.span.attributes:
            return False
        slack = _STOP_MS + _STOP_PART * (end - start)
        first = bisect_left(self._working_stages, (end - slack, 0))
        near = self._working_stages[first : first + _MAX_PIECES]
        return any(ended <= end and start <= began < ended for ended, began in near)


def _is_a_query(node: Node) -> bool:
    span = node.span
    return span.name.startswith(_SQL_VERBS) or not span.attributes.keys().isdisjoint(_DATABASE)


def _is_for_the_client(node: Node) -> bool:
    """Whether a wait is for a client's next move. Reading a request's body is work."""
    is_receive = node.span.name.endswith(" receive")
    return is_receive and node.span.attributes.get("asgi.event.type") != "http.request"


def _interval(node: Node) -> Interval:
    start, end = node.extent_ns or node.span.interval_ns
    return start // _MS, end // _MS


def _merged(intervals: Iterable[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for start, end in sorted(intervals):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        elif start < end:
            merged.append((start, end))
    return merged


def _gaps(start: int, end: int, busy: list[Interval]) -> list[Interval] | None:
    """Return the parts of a time that `busy` leaves free, or None if that is all of it."""
    first = bisect_right(busy, start, key=lambda interval: interval[1])
    last = bisect_left(busy, end, key=lambda interval: interval[0])
    if first >= last:
        return None
    pieces = busy[first : min(last, first + _MAX_PIECES)]
    pieces[-1] = pieces[-1][0], busy[last - 1][1]  # any further pieces are joined into one
    edges = [start, *(edge for interval in pieces for edge in interval), end]
    return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
