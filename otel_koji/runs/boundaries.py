"""Split a trace into the trees of its runs: one for each request, job or named span."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from fnmatch import fnmatchcase
from heapq import heappop, heappush

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.runs.model import Node
from otel_koji.runs.names import general_name
from otel_koji.runs.tree import Tree, is_job, is_trace_root
from otel_koji.spans.record import KIND_CLIENT, KIND_PRODUCER, KIND_SERVER, Span

# Work that begins after the whole trace was silent for this long is a run of its own. A streamed
# answer or a flush may outlast its request, but follows it within seconds.
LONG_PAUSE_NS = 60 * 10**9
_CLOCK_SLACK_NS = 10**9
_LOOK_BACK = 64  # runs that overlap in greater numbers are too ambiguous to search
_MAX_NAME = 256
_PAUSE = re.compile(r"(?<![a-z])(?:a?wait|sleep|suspend|pause)", re.IGNORECASE)


def is_run_at(name: str, run_at: Sequence[str]) -> bool:
    """Whether a span's name is one of `--run-at`, which may hold `*` or `{n}`."""
    name = name[:_MAX_NAME]
    return any(
        name == wanted
        or ("*" in wanted and fnmatchcase(name, wanted.replace("[", "[[]")))
        or ("{n}" in wanted and general_name(name) == wanted)
        for wanted in run_at
    )


def split_trace(nodes: dict[str, Node], run_at: Sequence[str] = ()) -> list[Tree]:
    """Split a trace's nodes into trees. The result does not depend on the nodes' order."""
    return _Splitter(nodes, run_at).split()


def _is_a_pause(span: Span) -> bool:
    """Whether a span only marks the time that a workflow waits for a person or a timer."""
    return bool(span.parent_id) and _PAUSE.search(span.name[:_MAX_NAME]) is not None


def _by_time(node: Node) -> tuple[int, int, str]:
    return node.span.start_ns, node.span.end_ns, node.span.span_id


class _Splitter:
    def __init__(self, nodes: dict[str, Node], run_at: Sequence[str]) -> None:
        self._nodes, self._unplanted = nodes, dict(nodes)
        self._ordered = sorted(nodes.values(), key=_by_time)
        self._children: dict[str, list[Node]] = {}
        self._named: list[Node] = []
        self._tops: list[Node] = []
        self._resumptions: list[int] = []  # the times at which a long pause ends
        busy_until = 0
        for node in self._ordered:
            span = node.span
            if koji.PIPELINE_NAME in span.attributes or (run_at and is_run_at(span.name, run_at)):
                self._named.append(node)
            elif span.parent_id in nodes:
                self._children.setdefault(span.parent_id, []).append(node)
            else:
                self._tops.append(node)
            if busy_until and span.start_ns - busy_until > LONG_PAUSE_NS:
                self._resumptions.append(span.start_ns)
            is_long = span.end_ns - span.start_ns > LONG_PAUSE_NS
            if span.end_ns > busy_until and not (is_long and _is_a_pause(span)):
                busy_until = span.end_ns
        self._trees: dict[str, Tree] = {}
        self._sequels: dict[tuple[str, int], Tree] = {}  # by the tree they follow, and the pause
        self._late: list[tuple[tuple[int, int, str], Node, Tree]] = []  # a heap, earliest first

    def split(self) -> list[Tree]:
        for node in self._named:
            tree = self._tree(node.span.span_id)
            tree.is_named, tree.is_pipeline = True, koji.PIPELINE_NAME in node.span.attributes
            self._add_subtree(tree, node, is_root=True)
        # A server span whose parent is missing begins a run, unless it starts during a root span.
        # Then only the spans between the two were lost.
        starts = [n.span for n in (*self._tops, *self._named) if not n.span.parent_id][:_LOOK_BACK]
        orphans = []
        for node in self._tops:
            span = node.span
            if not span.parent_id:
                is_alone = koji.LOG in span.attributes or span.kind == KIND_SERVER or is_job(span)
                tree = self._tree(span.span_id) if is_alone else self._sequel("", span)
                self._add_subtree(tree, node, is_root=True)
            elif is_trace_root(span) and (is_job(span) or not _is_during(span, starts)):
                self._add_subtree(self._tree(span.span_id), node, is_root=True)
            else:
                orphans.append(node)
        self._plant_late()
        if self._unplanted:
            rooted = sorted(self._trees.values(), key=lambda tree: _by_time(tree.roots[0]))
            rootless: dict[int, Tree] = {}
            # Place the orphans. Any node that is left after them is part of a cycle of parents.
            for node in (*orphans, *self._ordered):
                if node.span.span_id in self._unplanted:
                    self._add_subtree(self._adopter(node, rooted, rootless), node, is_root=False)
                    self._plant_late()
        return list(self._trees.values())

    def _tree(self, root_id: str) -> Tree:
        return self._trees.get(root_id) or self._trees.setdefault(root_id, Tree(root_id))

    def _sequel(self, after: str, span: Span) -> Tree:
        """Return the tree for work that follows the tree `after`. A long pause begins another."""
        key = after, bisect_right(self._resumptions, span.start_ns)
        return self._sequels.get(key) or self._sequels.setdefault(key, self._tree(span.span_id))

    def _plant_late(self) -> None:
        while self._late:
            _, node, before = heappop(self._late)
            span = node.span
            is_alone = is_job(span) or span.kind == KIND_SERVER
            tree = self._tree(span.span_id) if is_alone else self._sequel(before.root_id, span)
            self._add_subtree(tree, node, is_root=True)

    def _add_subtree(self, tree: Tree, top: Node, *, is_root: bool) -> None:
        nodes, first = tree.nodes, len(tree.nodes)
        top.is_root = is_root
        (tree.roots if is_root else tree.orphans).append(top)
        if is_root and not first:
            tree.above = self._nodes.get(top.span.parent_id)
        ended = max(
            [root.span.end_ns for root in (tree.roots[0], tree.roots[-1])] if tree.roots else [0]
        )
        stack: list[tuple[Node, Node | None]] = [(top, None)]
        while stack:
            node, parent = stack.pop()
            if self._unplanted.pop(node.span.span_id, None) is None:
                continue
            node.parent, node.depth = parent, parent.depth + 1 if parent else 0
            node.position = len(nodes)
            nodes.append(node)
            for child in reversed(self._children.get(node.span.span_id, ())):
                if 0 < ended < child.span.end_ns and self._is_late(child, node, ended, tree):
                    heappush(self._late, (_by_time(child), child, tree))
                else:
                    stack.append((child, node))
        for node in reversed(nodes[first:]):
            if node.parent is not None:
                node.parent.size += node.size

    def _is_late(self, node: Node, parent: Node, ended: int, tree: Tree) -> bool:
        """Whether a span that outlasts its request is a run of its own."""
        span = node.span
        if is_job(span) or (parent.span.kind == KIND_PRODUCER and span.kind == KIND_SERVER):
            # A quick worker begins before the answer is sent. A request that waited for its job
            # may still end a moment before the job's span does.
            is_late = span.end_ns - ended > (span.end_ns - span.start_ns) / 10
        elif span.kind == KIND_SERVER and parent.span.kind == KIND_CLIENT:
            # A client that lasted as long was waiting for it, and only the clocks differ.
            served, waited = (s.end_ns - s.start_ns for s in (span, parent.span))
            is_late = served > 2 * waited + _CLOCK_SLACK_NS and span.start_ns > ended
        else:
            pauses = (bisect_right(self._resumptions, t) for t in (ended, span.start_ns))
            is_late = next(pauses) < next(pauses)
        return is_late and not (tree.is_pipeline and self._pipeline_of(node) == tree.root_id)

    def _pipeline_of(self, top: Node) -> str | None:
        """Return the id of the pipeline that a stage at or beneath this span belongs to."""
        stack, seen = [top], set()
        while stack:
            span = stack.pop().span
            run_id = text(span.attributes, koji.RUN_ID)
            if run_id and len(run_id) == 16:
                return run_id.lower()
            if span.span_id not in seen:
                seen.add(span.span_id)
                stack += self._children.get(span.span_id, ())
        return None

    def _adopter(self, orphan: Node, rooted: list[Tree], rootless: dict[int, Tree]) -> Tree:
        """Return the tree for a span with a lost parent: the one it names, or one then running."""
        if pipeline := self._pipeline_of(orphan):
            tree = self._tree(pipeline)
            if not tree.nodes:
                tree.is_named = tree.is_pipeline = True
            return tree
        start = orphan.span.interval_ns[0]
        begun = bisect_right(rooted, start, key=lambda tree: tree.roots[0].span.start_ns)
        for tree in reversed(rooted[max(begun - _LOOK_BACK, 0) : begun]):
            if start <= tree.roots[-1].span.end_ns:
                return tree
        for tree in reversed(rooted[max(begun - _LOOK_BACK, 0) : begun + 1]):
            root = tree.roots[0].span
            # Beside an entry span, it may be the next request's, whose own root is on its way.
            before, after = (
                (_CLOCK_SLACK_NS, 0) if root.parent_id else (root.start_ns, LONG_PAUSE_NS)
            )
            if not tree.is_named and root.start_ns - before <= start <= root.end_ns + after:
                return tree
        if begun not in rootless:
            parent_id = orphan.span.parent_id
            rootless[begun] = self._tree(
                orphan.span.span_id if parent_id in self._nodes else parent_id
            )
        return rootless[begun]


def _is_during(span: Span, others: Sequence[Span]) -> bool:
    return any(
        other.start_ns - _CLOCK_SLACK_NS <= span.start_ns <= other.end_ns for other in others
    )
