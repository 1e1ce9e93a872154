"""The spans of one trace to its runs."""

import hashlib
import re
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.dialects.facts import EMBEDDING, LLM, PLUMBING, text
from otel_koji.dialects.identity import read_identity
from otel_koji.runs import imported
from otel_koji.runs.calls import find_calls
from otel_koji.runs.doubts import ATTRIBUTES_DROPPED, CLOCK_SKEW, SPAN_UNENDED, SPANS_MISSING
from otel_koji.runs.failure import error_message, error_type
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Node, Run, RunStatus
from otel_koji.runs.outcomes import settle_outcomes
from otel_koji.runs.sampling import sample_weight
from otel_koji.runs.stages import (
    MAX_HEAD_START_MS,
    MAX_NAME,
    lay_out,
    settle_failed,
    settle_open,
    settle_pending,
)
from otel_koji.runs.tree import Tree, split_trace
from otel_koji.spans.record import OPEN, Attributes, Span

ROOT_LOST = "the run's root span never arrived"
KOJI_ID = re.compile(r"trc_(?:[0-9a-f]{8}|[0-9a-f]{16})")
_HASHED_KEY = re.compile(r"key_[0-9a-f]{16}")
_MS = 1_000_000
_SKEW_NS = 1000 * _MS


def assemble(
    spans: Iterable[Span], *, closed: bool, long_ids: bool = False, all_traces: bool = False
) -> list[Run]:
    """`closed` says that no more spans are expected, so a rootless run ends as incomplete."""
    recorded, envelopes, logs = [], [], []
    span_ids = set()
    for span in spans:
        span_ids.add(span.span_id)
        if koji.ENVELOPE in span.attributes:
            envelopes.append(span)
        elif koji.LOG in span.attributes:
            logs.append(span)
        elif koji.SCORE_TARGET not in span.attributes:
            recorded.append(span)
    trees = split_trace(_joined(recorded, logs) if logs else recorded)
    has_pipeline = any(tree.root_id for tree in trees)
    runs = [
        _build(tree, closed, long_ids)
        for tree in trees
        if tree.root_id or _is_run(tree, has_pipeline, all_traces)
    ]
    # Real spans say more than an envelope that was made from them.
    runs = sorted(runs or imported.runs_of(envelopes), key=lambda run: (run.start_ms, run.root_id))
    root_ids = tuple(run.root_id for run in runs)
    for run in runs:
        run.trace_span_count, run.trace_root_ids = len(span_ids), root_ids
    return runs


def koji_id(otel_trace_id: str, root_id: str, run_key: str | None, long_ids: bool) -> str:
    if run_key and KOJI_ID.fullmatch(run_key):
        return run_key
    if run_key:
        digest = hashed_key(run_key).removeprefix("key_")
    else:
        digest = hashlib.sha256((otel_trace_id + root_id).encode()).hexdigest()
    return "trc_" + digest[: 16 if long_ids else 8]


def hashed_key(run_key: str) -> str:
    """A stand-in for a run key that gives the same `trc_` id."""
    if _HASHED_KEY.fullmatch(run_key):
        return run_key
    return "key_" + hashlib.sha256(f"key:{run_key}".encode()).hexdigest()[:16]


def _joined(spans: list[Span], logs: list[Span]) -> list[Span]:
    """Each log record becomes an event of the span that it names."""
    by_span: dict[str, list[Span]] = {}
    for log in {log.span_id: log for log in logs}.values():
        by_span.setdefault(log.parent_id, []).append(log)
    joined = []
    for span in spans:
        if records := by_span.get(span.span_id):
            records.sort(key=lambda log: (log.events[0].time_ns if log.events else 0, log.span_id))
            events = [event for log in records for event in log.events if event not in span.events]
            pii = {*span.pii, *(category for log in records for category in log.pii)}
            span = replace(span, events=(*span.events, *events), pii=tuple(sorted(pii)))
        joined.append(span)
    return joined


def _is_run(tree: Tree, has_pipeline: bool, all_traces: bool) -> bool:
    """Whether the spans outside every pipeline make a run."""
    if any(koji.STAGE_NAME in n.span.attributes or n.facts.has_usage for n in tree.nodes):
        return True
    if has_pipeline:
        # Only usage that would otherwise be lost; not the server span around a pipeline.
        return any(node.facts.kind in (LLM, EMBEDDING) for node in tree.nodes)
    every = (node.facts for node in tree.nodes)
    return all_traces or any((f.kind or f.doubts) and f.role != PLUMBING for f in every)


def _build(tree: Tree, closed: bool, long_ids: bool) -> Run:
    nodes = tree.nodes
    interrupted = settle_outcomes(tree)
    root = _main_root(tree)
    declared = _declared(tree)
    calls, doubts = find_calls(tree)
    layout = lay_out(tree, declared)

    status: RunStatus = "complete"
    error = None
    if root.span.end_ns == OPEN if root else not closed:
        status = "running"
    else:
        settle_open(layout, (root or nodes[0]).span)
        if root.span.failed if root else tree.root_id:
            status, error = "failed", error_message(root.span) if root else ROOT_LOST
            settle_failed(layout, tree, root.span if root else None, error)
        settle_pending(layout)

    first = root or nodes[0]
    spans = [node.span for node in nodes]
    tops = [node.span.interval_ns for node in tree.roots or tree.orphans]
    start_ms, end_ms = min(tops)[0] // _MS, max(end for _, end in tops) // _MS
    starts = [stage.start_ms for stage in layout.stages if stage.start_ms is not None]
    ends = [stage.end_ms for stage in layout.stages if stage.end_ms is not None]
    trace_start_ms = min(starts, default=start_ms)
    trace_end_ms = max(trace_start_ms, max(ends, default=end_ms))
    otel_trace_id = first.span.trace_id
    incomplete = bool(tree.orphans) and status != "running"
    doubts.update(_tree_doubts(tree, incomplete))
    run = Run(
        otel_trace_id=otel_trace_id,
        root_id=tree.root_id,
        trace_id=koji_id(otel_trace_id, tree.root_id, text(declared, koji.RUN_KEY), long_ids),
        name=(text(declared, koji.PIPELINE_NAME) or step_name(first))[:MAX_NAME],
        status=status,
        start_ms=min([start_ms, *(x for x in starts if x > start_ms - MAX_HEAD_START_MS)]),
        end_ms=None if status == "running" else max(end_ms, trace_end_ms),
        trace_start_ms=trace_start_ms,
        trace_end_ms=None if status == "running" else trace_end_ms,
        nodes=nodes,
        stages=layout.stages,
        calls=calls,
        error=error,
        error_type=error_type(root.span) if root and error else None,
        incomplete=incomplete,
        interrupted=interrupted and status != "failed",
        sample_weight=sample_weight(spans),
        doubts=tuple(sorted(doubts)),
        pii=tuple(sorted({category for span in spans for category in span.pii})),
    )
    for field, value in read_identity(spans, root.span if root else None).items():
        setattr(run, field, value)
    return run


def _tree_doubts(tree: Tree, incomplete: bool) -> Iterator[str]:
    if incomplete:
        yield SPANS_MISSING
    for node in tree.nodes:
        span, parent = node.span, node.parent
        if not span.end_ns:
            yield SPAN_UNENDED
        if span.dropped_attributes:
            yield ATTRIBUTES_DROPPED
        if parent is not None and span.start_ns < parent.span.start_ns - _SKEW_NS:
            yield CLOCK_SKEW


def _main_root(tree: Tree) -> Node | None:
    # One browser page can make several requests in a trace; the run failed if any did.
    failed = (root for root in tree.roots if root.span.failed)
    return next(failed, tree.roots[0] if tree.roots else None)


def _declared(tree: Tree) -> Attributes:
    """The attributes that describe the run: its root's, or the copy that a stage carries."""
    for node in tree.nodes:
        attributes = node.span.attributes
        if koji.RUN_CATALOG in attributes or koji.RUN_KEY in attributes:
            return attributes
        if koji.PIPELINE_NAME in attributes or koji.RUN_PLAN in attributes:
            return attributes
    return {}
