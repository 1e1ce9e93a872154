"""The critical path of a run, and the one place that each of its milliseconds goes to."""

from operator import attrgetter

from msgspec import Struct

from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Node, Run, Stage
from otel_koji.runs.names import general_name
from otel_koji.runs.stages import MAX_NAME

UNTRACED = "(untraced)"
_MS = 1_000_000


class Segment(Struct, gc=False):
    """A stretch of the critical path. With neither a node nor a stage, it is untraced."""

    start_ms: int
    end_ms: int
    node: Node | None  # the innermost span that the run was waiting for, or the call above that
    stage: Stage | None


class Place(Struct, gc=False):
    """Critical time under one general name. In a stage, the last three divide `ms`."""

    name: str
    is_stage: bool
    ms: int = 0
    calls_ms: int = 0
    own_ms: int = 0
    spans_ms: dict[str, int] = {}  # spans that are not model calls, by general name


class _Work(Struct, gc=False):
    """A span or a stage on the walk. Its reach covers any stage beneath it that outlives it."""

    start: int
    end: int
    reach_start: int
    reach_end: int
    node: Node | None
    stage: Stage | None
    children: list["_Work"] = []


_REACH_END = attrgetter("reach_end")


def critical_path(run: Run) -> list[Segment]:
    """Segments in order of time, without gaps, from the run's start to its end.

    The walk goes back from the end, through the child that finished last. A child that was still
    at work when that one began takes the time before it, where Jaeger would give it to the parent.
    """
    end = run.end_ms
    if end is None:
        end = max(run.start_ms, *(node.span.interval_ns[1] // _MS for node in run.nodes))
    top = _Work(run.start_ms, end, run.start_ms, end, None, None, _tops(run))
    path: list[Segment] = []
    cursor = end
    top.children.sort(key=_REACH_END)
    stack = [(top, run.start_ms)]
    while stack:
        work, floor = stack[-1]
        children = work.children
        while children and children[-1].reach_start >= cursor:
            children.pop()
        child = children.pop() if children and children[-1].reach_end > floor else None
        until = floor if child is None else child.reach_end
        if until < cursor:
            if child is not None and child.reach_start == until:
                continue  # it took no time, and need not split a segment
            _spend(path, work, until, cursor)
            cursor = until
        if child is None or cursor <= floor:
            stack.pop()
        elif child.children:
            child.children.sort(key=_REACH_END)
            stack.append((child, max(floor, child.reach_start)))
        else:
            until, cursor = cursor, max(floor, child.reach_start)
            path.append(Segment(cursor, until, child.node, child.stage))
    path.reverse()
    return path


def places(run: Run) -> list[Place]:
    """Where the latency went, in the order first reached. The places sum to the latency."""
    found: dict[tuple[str, bool], Place] = {}
    for segment in critical_path(run):
        node, stage, ms = segment.node, segment.stage, segment.end_ms - segment.start_ms
        key = place_name(segment), stage is not None
        place = found.get(key) or found.setdefault(key, Place(*key))
        place.ms += ms
        if node is not None and node.call is not None:
            place.calls_ms += ms
        elif node is None or stage is None or node.is_stage:
            place.own_ms += ms
        else:
            name = _name_of(node)
            place.spans_ms[name] = place.spans_ms.get(name, 0) + ms
    return list(found.values())


def place_name(segment: Segment) -> str:
    if segment.stage is not None:
        return general_name(segment.stage.name)
    return UNTRACED if segment.node is None else _name_of(segment.node)


def _name_of(node: Node) -> str:
    return general_name(step_name(node)[:MAX_NAME])


def _spend(path: list[Segment], work: _Work, start: int, end: int) -> None:
    """Give `work` this time, but for any part in which it had not begun or was over."""
    inner_start, inner_end = max(start, work.start), min(end, work.end)
    if inner_start >= inner_end:
        path.append(Segment(start, end, None, None))
        return
    if inner_end < end:
        path.append(Segment(inner_end, end, None, None))
    path.append(Segment(inner_start, inner_end, work.node, work.stage))
    if start < inner_start:
        path.append(Segment(start, inner_start, None, None))


def _tops(run: Run) -> list[_Work]:
    works = [_work_of(node) for node in run.nodes]
    tops: list[_Work] = []
    hosts: dict[Stage, _Work] = {}
    above_a_stage: set[int] = set()
    for node in reversed(run.nodes):
        work, parent = works[node.position], node.parent
        if node.is_stage and node.stage is not None:
            hosts[node.stage] = work
        if parent is None:
            continue
        outer = works[parent.position]
        outer.children.append(work)
        if node.is_stage or node.position in above_a_stage:
            above_a_stage.add(parent.position)
            outer.reach_start = min(outer.reach_start, work.reach_start)
            outer.reach_end = max(outer.reach_end, work.reach_end)
    for node, work in zip(run.nodes, works, strict=True):
        if node.parent is not None:
            above = works[node.parent.position].node
            if above is not None and above.call is not None and not (node.call or node.is_stage):
                work.node = above if above.stage is node.stage else node  # a call's HTTP request
        elif node.is_root and not node.is_stage and node.call is None:
            tops += work.children  # a root's own time is untraced
        elif node.stage in hosts and not node.is_stage and node.position not in above_a_stage:
            hosts[node.stage].children.append(work)  # its parent was lost
        else:
            tops.append(work)
    for stage in run.stages:
        # Those of an imported envelope have no spans.
        if stage not in hosts and stage.start_ms is not None and stage.end_ms is not None:
            times = stage.start_ms, stage.end_ms
            tops.append(_Work(*times, *times, None, stage))
    return tops


def _work_of(node: Node) -> _Work:
    start, end = node.extent_ns or node.span.interval_ns
    start, end = start // _MS, end // _MS
    return _Work(start, end, start, end, node, node.stage)
