"""Make stage rows from stage spans: their order, retries, and the stages that did not run."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from msgspec import Struct

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.dialects.labels import label_in
from otel_koji.runs import failure
from otel_koji.runs.catalog import KOJI, KOJI_ALWAYS_RUN
from otel_koji.runs.inference import infer_steps, step_name, steps_at
from otel_koji.runs.internals import mark_internals
from otel_koji.runs.model import Node, Stage
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import OPEN, Attributes, Span
from otel_koji.spans.values import json_safe, parse_json

logger = logging.getLogger("otel_koji")

MAX_NAME = 256
# A span that begins this long before its parent has no clock at all, and widens nothing.
MAX_HEAD_START_MS = 86_400_000
_MS = 1_000_000
_KOJI_SLOTS = {name: slot for slot, name in enumerate(KOJI, 1)}


class Layout(Struct, eq=False):
    """A run's stage rows, before their final statuses are set."""

    stages: list[Stage]  # by order
    nodes: list[Node]  # the spans behind them
    slots: dict[str, int] | None  # None without a catalogue
    has_plan: bool


@lru_cache(maxsize=1024)
def note_unknown_stage(name: str) -> None:
    """Warn, once for each name, of a stage that is not in its catalogue."""
    logger.warning("stage %r is not in its catalogue; it is kept, after the known stages", name)


def lay_out(tree: Tree, declared: Attributes, stage_keys: Sequence[str] = ()) -> Layout:
    """Make a row for each stage that ran, was skipped or is planned (as `pending`)."""
    named = [
        (name[:MAX_NAME], node)
        for node in tree.nodes
        if koji.STAGE_NAME in node.span.attributes
        and (name := text(node.span.attributes, koji.STAGE_NAME))
    ]
    plan = _names(declared.get(koji.RUN_PLAN))
    slots = _slots(declared.get(koji.RUN_CATALOG), [name for name, _ in named] + plan)
    if not named and not plan:
        named = keyed_steps(tree, stage_keys) or [
            (step_name(node)[:MAX_NAME], node) for node in _unmarked_steps(tree)
        ]
        slots = None if named else slots
        for _, node in named:
            _widen(tree, node)
    named.sort(
        key=lambda pair: ((pair[1].extent_ns or pair[1].span.interval_ns)[0], pair[1].position)
    )

    stages: list[Stage] = []
    by_name: dict[str, Stage] = {}
    for name, node in named:
        stage = _row(name, node)
        if slots is not None and name in by_name:
            stage = _merge_attempt(by_name[name], stage)
        else:
            stages.append(by_name.setdefault(name, stage) if slots is not None else stage)
        node.stage, node.is_stage = stage, True
    present = {stage.name for stage in stages}
    stages += [Stage(name, 0, "pending") for name in plan if name not in present]
    _number(stages, slots)
    nodes = [node for _, node in named]
    _attach_descendants(tree, nodes)
    return Layout(stages, nodes, slots, bool(plan))


def end_running_stages(layout: Layout, root: Span) -> None:
    """End each stage that is still running when its run has finished, at the root's end."""
    for stage in layout.stages:
        if stage.status == "running":
            stage.end_ms = max(root.interval_ns[1] // _MS, stage.start_ms or 0)
            stage.status, stage.summary["unfinished"] = "complete", True


def mark_failed_stage(layout: Layout, tree: Tree, root: Span | None, message: str) -> None:
    """Give a failed run its one failed stage. `root` is None when it never arrived."""
    stages = layout.stages
    culprit = failure.find_culprit(tree, root, layout.nodes) if root else None
    if culprit is None or culprit.start_ms is None:  # a stage marked as skipped cannot have failed
        culprit = _stage_for_outside_error(layout, root or tree.nodes[0].span)
        if culprit.error:
            culprit.summary["recovered_error"] = culprit.error
        culprit.summary["failed_outside_stage"] = True
        culprit.status, culprit.error = "failed", message
    if layout.slots is not None and not layout.has_plan:
        present = {stage.name for stage in stages}
        always_run = KOJI_ALWAYS_RUN if layout.slots is _KOJI_SLOTS else layout.slots
        stages += [
            Stage(name, layout.slots[name], "pending")
            for name in always_run
            if name not in present and layout.slots[name] > culprit.order
        ]
        stages.sort(key=lambda stage: stage.order)
    failure.blame(stages, culprit, message)


def skip_pending_stages(layout: Layout) -> None:
    for stage in layout.stages:
        if stage.status == "pending":
            stage.status, stage.summary["reason"] = "skipped", "not_run"


def _names(value: Any) -> list[str]:
    if isinstance(value, str):  # Jaeger turns a list into JSON text
        value = parse_json(value)
    if not isinstance(value, list):
        return []
    return list(dict.fromkeys(name[:MAX_NAME] for name in value if name and isinstance(name, str)))


def _slots(catalog: Any, names: Sequence[str]) -> dict[str, int] | None:
    if catalog is None:
        # Spans from another language need not declare Koji's catalogue; their names show it.
        known = sum(name in _KOJI_SLOTS for name in names)
        return _KOJI_SLOTS if known and 2 * known >= len(names) else None
    if catalog == koji.KOJI_CATALOG:
        return _KOJI_SLOTS
    return {name: slot for slot, name in enumerate(_names(catalog), 1)} or None


def keyed_steps(tree: Tree, stage_keys: Sequence[str]) -> list[tuple[str, Node]]:
    """Return the spans that have an attribute of `--stage-key`, each with its value.

    A framework may copy the attribute to every span inside a step. Those are part of that step.
    """
    named = []
    inherited: dict[Node | None, str | None] = {None: None}
    for node in tree.nodes if stage_keys else ():
        name = next(filter(None, (label_in(node.span.attributes, key) for key in stage_keys)), None)
        inherited[node] = name or inherited[node.parent]
        if name and name != inherited[node.parent]:
            named.append((name, node))
    return named


def _unmarked_steps(tree: Tree) -> list[Node]:
    mark_internals(tree)
    steps = infer_steps(tree)
    if tree.is_pipeline:
        steps = [node for node in steps if node.span.span_id != tree.root_id]
    elif tree.orphans and steps == tree.roots:
        steps = []  # the root's children are the orphans' lost parents
    finder = _StageFinder(steps)
    steps += [
        step for node in tree.orphans if not finder.during(node) for step in steps_at(tree, node)
    ]
    return steps if steps or tree.is_pipeline else tree.roots or tree.orphans


def _widen(tree: Tree, step: Node) -> None:
    """Extend a step over its children. Some producers end its span when it returns a stream."""
    if step.size > 1 and step.extent_ns is None:
        floor = step.span.interval_ns[0] - MAX_HEAD_START_MS * _MS
        times = [t for node in tree.subtree(step) if (t := node.span.interval_ns)[0] > floor]
        step.extent_ns = min(times)[0], max(end for _, end in times)


def _row(name: str, node: Node) -> Stage:
    span = node.span
    attributes = span.attributes
    summary: dict[str, Any] = {}
    if (encoded := attributes.get(koji.STAGE_SUMMARY)) and encoded != "{}":
        decoded = parse_json(encoded)
        # An attribute length limit can cut the JSON short.
        summary = json_safe(decoded) if isinstance(decoded, dict) else {"summary_unreadable": True}
    if koji.STAGE_SKIP_REASON in attributes:
        reason = text(attributes, koji.STAGE_SKIP_REASON) or "not_run"
        return Stage(name, 0, "skipped", summary=summary | {"reason": reason})
    start, end = node.extent_ns or span.interval_ns
    if span.end_ns == OPEN:
        return Stage(name, 0, "running", start // _MS, None, summary)
    if span.failed:
        error = failure.error_message(span)
        return Stage(name, 0, "failed", start // _MS, end // _MS, summary, error)
    return Stage(name, 0, "complete", start // _MS, end // _MS, summary)


def _merge_attempt(stage: Stage, later: Stage) -> Stage:
    """Merge a retry into its stage's row: from the first start to the last end, last status."""
    if later.start_ms is None:
        return stage  # a skip does not undo work
    if stage.start_ms is None:
        stage.start_ms, stage.end_ms, stage.summary = later.start_ms, later.end_ms, later.summary
    else:
        stage.attempts += 1
        if stage.error and not later.error:
            stage.summary["recovered_error"] = stage.error
        stage.summary |= {"attempts": stage.attempts} | later.summary
        ends = stage.end_ms, later.end_ms
        stage.end_ms = None if ends[0] is None or ends[1] is None else max(ends[0], ends[1])
    stage.status, stage.error = later.status, later.error
    if stage.end_ms is None:
        stage.status, stage.error = "running", None
    return stage


def _number(stages: list[Stage], slots: dict[str, int] | None) -> None:
    free = len(slots) if slots else 0
    for stage in stages:
        if slots and stage.name in slots:
            stage.order = slots[stage.name]
            continue
        if slots:
            note_unknown_stage(stage.name)
        stage.order = free = free + 1
    stages.sort(key=lambda stage: stage.order)


class _StageFinder:
    """Finds the stage span during which a span with a lost parent began."""

    _LOOK_BACK = 64  # stages that overlap in greater numbers are too ambiguous to search

    def __init__(self, stage_nodes: Sequence[Node]) -> None:
        self._nodes = sorted(stage_nodes, key=lambda node: node.span.start_ns)
        self._starts = [node.span.start_ns for node in self._nodes]

    def during(self, orphan: Node) -> Node | None:
        start = orphan.span.start_ns
        stop = bisect_right(self._starts, start)
        recent = self._nodes[max(0, stop - self._LOOK_BACK) : stop]
        return next((node for node in reversed(recent) if start < node.span.end_ns), None)


def _attach_descendants(tree: Tree, stage_nodes: Sequence[Node]) -> None:
    if tree.orphans:
        finder = _StageFinder(stage_nodes)
        for orphan in tree.orphans:
            if orphan.stage is None and (host := finder.during(orphan)):
                orphan.stage = host.stage
    for node in tree.nodes:
        if node.stage is None and node.parent is not None:
            node.stage = node.parent.stage
        stage, span = node.stage, node.span
        if stage is None:
            continue
        if node.call is not None and node.call.spans[0] is span:
            node.call.stage_name = stage.name
            stage.calls.append(node.call)
        if span.pii:
            stage.pii = tuple(sorted({*stage.pii, *span.pii}))
        stage.dropped_attributes += span.dropped_attributes


def _stage_for_outside_error(layout: Layout, root: Span) -> Stage:
    """Choose the stage to blame for an error outside all stages.

    It is the next planned stage, else the last that ran, else the first that could have.
    """
    ran = [stage for stage in layout.stages if stage.start_ms is not None]
    reached = max((stage.order for stage in ran), default=0)
    chosen = next((s for s in layout.stages if s.status == "pending" and s.order > reached), None)
    if chosen is None and ran:
        return max(ran, key=lambda stage: (stage.end_ms or 0, stage.order))
    if chosen is None:
        taken = {stage.name for stage in layout.stages}
        free = [(name, slot) for name, slot in (layout.slots or {}).items() if name not in taken]
        after_all = max((stage.order for stage in layout.stages), default=0) + 1
        name, order = free[0] if free else (root.name[:MAX_NAME] or "unknown", after_all)
        layout.stages.append(chosen := Stage(name, order, "pending"))
        layout.stages.sort(key=lambda stage: stage.order)
    last_end = max((stage.end_ms or 0 for stage in ran), default=0)
    chosen.start_ms = chosen.end_ms = max(root.interval_ns[1] // _MS, last_end)
    return chosen
