"""The critical path of a run, and the one place that each of its milliseconds goes to."""

from collections.abc import Iterator
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from otel_koji.dialects.facts import PLUMBING
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Node, Run, Stage
from otel_koji.runs.names import general_name
from otel_koji.runs.stages import MAX_NAME
from otel_koji.runs.waits import Waits
from otel_koji.spans.record import KIND_INTERNAL, OPEN

UNTRACED = "(untraced)"
_MS = 1_000_000
# How far rounding and clocks may make a span overlap the next: this many milliseconds, plus this
# part of its length.
_SLACK_MS, _SLACK = 2, 0.05


class Segment(Struct, gc=False):
    """A stretch of the critical path. With neither a node nor a stage, it is untraced."""

    start_ms: int
    end_ms: int
    node: Node | None  # the innermost span that the run was waiting for, or the call above that
    stage: Stage | None


class Place(Struct, gc=False):
    """The critical-path time of one stage or span name.

    For a stage, `calls_ms`, `own_ms` and `spans_ms` add up to `ms`.
    """

    name: str
    is_stage: bool
    ms: int = 0
    calls_ms: int = 0
    own_ms: int = 0
    spans_ms: dict[str, int] = {}  # spans that are not model calls, by general name


class _Work(Struct, gc=False):
    """A span or a stage. Its outer times also cover any stage beneath it that outlives it."""

    start: int
    end: int
    outer_start: int
    outer_end: int
    node: Node | None
    stage: Stage | None
    children: list["_Work"] | None = None


_OUTER_END = attrgetter("outer_end")


def critical_path(run: Run) -> list[Segment]:
    """Return the critical path as segments in order of time, from the run's start to its end."""
    return _walk(_work_tree(run)[0], through_stages=True)


def stage_paths(run: Run) -> Iterator[tuple[Stage, list[Segment]]]:
    """Yield the critical path inside each stage, whether or not the run waited for that stage.

    A stage nested in it is one segment.
    """
    for work in _work_tree(run)[1]:
        if work.node is not None and work.node.is_stage and work.stage is not None:
            inside = replace(work, outer_start=work.start, outer_end=work.end)
            yield work.stage, _walk(inside, through_stages=False)


def places(run: Run) -> list[Place]:
    """Return where the latency went, in order of first appearance. The places sum to it."""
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
            name = span_name(node)
            place.spans_ms[name] = place.spans_ms.get(name, 0) + ms
    return list(found.values())


def place_name(segment: Segment) -> str:
    if segment.stage is not None:
        return general_name(segment.stage.name)
    return UNTRACED if segment.node is None else span_name(segment.node)


def span_name(node: Node) -> str:
    return general_name(step_name(node)[:MAX_NAME])


def _walk(top: _Work, *, through_stages: bool) -> list[Segment]:
    """Walk back from the end, through the child that finished last. This empties `children`."""
    path: list[Segment] = []
    cursor = top.outer_end
    if top.children:
        top.children.sort(key=_OUTER_END)
    stack = [(top, top.outer_start)]
    while stack:
        work, floor = stack[-1]
        child = _awaited(work.children, floor, cursor) if work.children else None
        until = floor if child is None else child.outer_end
        if until < cursor:
            _add_segments(path, work, until, cursor)
            cursor = until
        if child is None:
            stack.pop()
            continue
        if child.outer_start > floor:
            floor = child.outer_start
        if child.children and (through_stages or not (child.node and child.node.is_stage)):
            child.children.sort(key=_OUTER_END)
            stack.append((child, floor))
        else:
            _add_segments(path, child, floor, cursor)
            cursor = floor
    path.reverse()
    return path


def _awaited(children: list[_Work], floor: int, cursor: int) -> _Work | None:
    """Take the child that the work at `cursor` had waited for: the last to finish by then.

    Jaeger passes over any child that was still at work. Here one is taken if it ran over by so
    little that clocks explain it, or if nothing finished while it ran, as with a stream.
    """
    if cursor <= floor:
        return None
    busy = None
    while children and children[-1].outer_end > cursor:
        if (child := children.pop()).outer_start < cursor:
            busy = child
    done = children[-1] if children and children[-1].outer_end > floor else None
    if busy is not None:
        if done is None or done.outer_end <= busy.outer_start + _SLACK_MS:
            return busy
        overrun = busy.outer_end - cursor
        is_slight = overrun <= _SLACK_MS + _SLACK * (busy.outer_end - busy.outer_start)
        if is_slight and overrun < cursor - done.outer_end:
            return busy
    return None if done is None else children.pop()


def _add_segments(path: list[Segment], work: _Work, start: int, end: int) -> None:
    """Add this time to the path as `work`'s. Any part outside its own times is untraced."""
    if work.start <= start and end <= work.end:
        path.append(Segment(start, end, work.node, work.stage))
        return
    inner_start, inner_end = max(start, work.start), min(end, work.end)
    if inner_start >= inner_end:
        path.append(Segment(start, end, None, None))
        return
    if inner_end < end:
        path.append(Segment(inner_end, end, None, None))
    path.append(Segment(inner_start, inner_end, work.node, work.stage))
    if start < inner_start:
        path.append(Segment(start, inner_start, None, None))


def _work_tree(run: Run) -> tuple[_Work, list[_Work]]:
    """Return the tree of work for the whole run, and the work of each of its nodes."""
    end = run.end_ms
    if end is None:
        end = max(run.start_ms, *(node.span.interval_ns[1] // _MS for node in run.nodes))
    top = _Work(run.start_ms, end, run.start_ms, end, None, None)
    works: list[_Work] = []
    hosts: dict[Stage, _Work] = {}
    for node in run.nodes:
        first, last = node.extent_ns or node.span.interval_ns
        first //= _MS
        last = max(first, end) if node.span.end_ns == OPEN else last // _MS
        works.append(work := _Work(first, last, first, last, node, node.stage))
        if node.is_stage and node.stage is not None:
            hosts[node.stage] = work
        elif node.parent is not None and node.call is None and node.facts.kind is None:
            above = works[node.parent.position].node
            if above is not None and above.call is not None:
                work.node = above  # a call's HTTP request is the call
    above_a_stage = set()
    waits = Waits(run)
    for node in reversed(run.nodes):
        work, holds_stage = works[node.position], node.is_stage or node.position in above_a_stage
        if node.parent is not None:
            outer = works[node.parent.position]
            if holds_stage:
                above_a_stage.add(node.parent.position)
                if _is_a_frameworks_wrapper(node.parent):
                    outer.node = None  # its own time is untraced, as the root's is
                if work.outer_start < outer.outer_start:
                    outer.outer_start = work.outer_start
                if work.outer_end > outer.outer_end:
                    outer.outer_end = work.outer_end
        elif node.is_root and not node.is_stage and node.call is None:
            for child in work.children or ():
                _add_child(top, child)
            continue  # a root's own time is untraced
        elif node.stage in hosts and not holds_stage:
            outer = hosts[node.stage]  # its parent was lost
        else:
            outer = top
        if (free := waits.time_left_to(node)) is None:
            _add_child(outer, work)
        for start, stop in free or ():
            children = work.children and list(work.children)
            _add_child(outer, _Work(start, stop, start, stop, work.node, work.stage, children))
    if len(hosts) < len(run.stages):
        for stage in run.stages:
            # The stages of an imported envelope have no spans.
            if stage not in hosts and stage.start_ms is not None and stage.end_ms is not None:
                times = stage.start_ms, stage.end_ms
                _add_child(top, _Work(*times, *times, None, stage))
    return top, works


def _is_a_frameworks_wrapper(node: Node) -> bool:
    return node.facts.role == PLUMBING and node.stage is None and node.span.kind <= KIND_INTERNAL


def _add_child(outer: _Work, work: _Work) -> None:
    if work.outer_start >= work.outer_end:
        return  # nothing waits for what takes no time
    if outer.children is None:
        outer.children = [work]
    else:
        outer.children.append(work)
