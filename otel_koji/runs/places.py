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
# How far rounding and clocks may carry a span past what follows it: this, and a part of its length.
_SLACK_MS, _SLACK = 2, 0.05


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
    children: list["_Work"] | None = None


_REACH_END = attrgetter("reach_end")


def critical_path(run: Run) -> list[Segment]:
    """Segments in order of time, without gaps, from the run's start to its end."""
    return _walk(_plant(run)[0], through_stages=True)


def stage_paths(run: Run) -> Iterator[tuple[Stage, list[Segment]]]:
    """The same walk inside each stage's span, whether or not the run waited for that stage.

    A stage nested in it is one segment.
    """
    for work in _plant(run)[1]:
        if work.node is not None and work.node.is_stage and work.stage is not None:
            inside = replace(work, reach_start=work.start, reach_end=work.end)
            yield work.stage, _walk(inside, through_stages=False)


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
    """Back from the end, through the child that finished last. It uses up `children`."""
    path: list[Segment] = []
    cursor = top.reach_end
    if top.children:
        top.children.sort(key=_REACH_END)
    stack = [(top, top.reach_start)]
    while stack:
        work, floor = stack[-1]
        child = _awaited(work.children, floor, cursor) if work.children else None
        until = floor if child is None else child.reach_end
        if until < cursor:
            _spend(path, work, until, cursor)
            cursor = until
        if child is None:
            stack.pop()
            continue
        if child.reach_start > floor:
            floor = child.reach_start
        if child.children and (through_stages or not (child.node and child.node.is_stage)):
            child.children.sort(key=_REACH_END)
            stack.append((child, floor))
        else:
            _spend(path, child, floor, cursor)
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
    while children and children[-1].reach_end > cursor:
        if (child := children.pop()).reach_start < cursor:
            busy = child
    done = children[-1] if children and children[-1].reach_end > floor else None
    if busy is not None:
        if done is None or done.reach_end <= busy.reach_start + _SLACK_MS:
            return busy
        overrun = busy.reach_end - cursor
        is_slight = overrun <= _SLACK_MS + _SLACK * (busy.reach_end - busy.reach_start)
        if is_slight and overrun < cursor - done.reach_end:
            return busy
    return None if done is None else children.pop()


def _spend(path: list[Segment], work: _Work, start: int, end: int) -> None:
    """Give `work` this time, but for any part in which it had not begun or was over."""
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


def _plant(run: Run) -> tuple[_Work, list[_Work]]:
    """The whole run as one piece of work, and the work of each of its nodes."""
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
                if work.reach_start < outer.reach_start:
                    outer.reach_start = work.reach_start
                if work.reach_end > outer.reach_end:
                    outer.reach_end = work.reach_end
        elif node.is_root and not node.is_stage and node.call is None:
            for child in work.children or ():
                _adopt(top, child)
            continue  # a root's own time is untraced
        elif node.stage in hosts and not holds_stage:
            outer = hosts[node.stage]  # its parent was lost
        else:
            outer = top
        if (free := waits.time_left_to(node)) is None:
            _adopt(outer, work)
        for start, stop in free or ():
            children = work.children and list(work.children)
            _adopt(outer, _Work(start, stop, start, stop, work.node, work.stage, children))
    if len(hosts) < len(run.stages):
        for stage in run.stages:
            # Those of an imported envelope have no spans.
            if stage not in hosts and stage.start_ms is not None and stage.end_ms is not None:
                times = stage.start_ms, stage.end_ms
                _adopt(top, _Work(*times, *times, None, stage))
    return top, works


def _is_a_frameworks_wrapper(node: Node) -> bool:
    return node.facts.role == PLUMBING and node.stage is None and node.span.kind <= KIND_INTERNAL


def _adopt(outer: _Work, work: _Work) -> None:
    if work.reach_start >= work.reach_end:
        return  # nothing waits for what takes no time
    if outer.children is None:
        outer.children = [work]
    else:
        outer.children.append(work)
