"""Assemble the spans of one trace into its runs."""

import hashlib
import re
from collections.abc import Collection, Container, Iterator, Sequence
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects import is_plain
from otel_koji.dialects.facts import EMBEDDING, HINTS_AT_CALL, LLM, PASSES_REPLY, PLUMBING, text
from otel_koji.dialects.identity import read_identity
from otel_koji.runs import imported
from otel_koji.runs.audit import audit
from otel_koji.runs.boundaries import split_trace
from otel_koji.runs.calls import find_calls
from otel_koji.runs.doubts import ATTRIBUTES_DROPPED, CLOCK_SKEW, SPAN_UNENDED, SPANS_MISSING
from otel_koji.runs.failure import error_message, error_type
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Node, Run, RunStatus
from otel_koji.runs.outcomes import correct_statuses
from otel_koji.runs.parents import correct_parents
from otel_koji.runs.prompts import add_prompt_roots
from otel_koji.runs.records import read_nodes
from otel_koji.runs.sampling import sample_weight
from otel_koji.runs.stages import (
    MAX_HEAD_START_MS,
    MAX_NAME,
    end_running_stages,
    keyed_steps,
    lay_out,
    mark_failed_stage,
    skip_pending_stages,
)
from otel_koji.runs.tree import Tree, is_job
from otel_koji.spans.record import OPEN, Attributes, Span

ROOT_LOST = "the run's root span never arrived"
KOJI_ID = re.compile(r"trc_(?:[0-9a-f]{8}|[0-9a-f]{16})")
_HASHED_KEY = re.compile(r"key_[0-9a-f]{16}")
_MS = 1_000_000
_SKEW_NS = 1000 * _MS
_MAX_ANCESTORS = 64  # searched for a user and a session


class Rules(NamedTuple):
    """The user's choices of what makes a run and a stage."""

    long_ids: bool = False
    all_traces: bool = False
    run_at: Sequence[str] = ()
    stage_keys: Sequence[str] = ()


def assemble(
    spans: Collection[Span], rules: Rules, *, closed: bool, taken: Container[str] = ()
) -> list[Run]:
    """Return a trace's runs. If it is `closed` to more spans, a rootless run ends as incomplete.

    `taken` has the root ids of the trace's earlier runs, for a host that no longer has their spans.
    """
    if not (rules.all_traces or rules.run_at or rules.stage_keys) and all(map(is_plain, spans)):
        return []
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
    nodes = read_nodes(recorded, logs)
    add_prompt_roots(nodes)
    correct_parents(nodes)
    runs: list[Run] = []
    is_first = "" not in taken
    for tree in _those_that_are_runs(split_trace(nodes, rules.run_at), rules):
        root_id = tree.root_id
        if is_first and not tree.is_pipeline:
            root_id, is_first = "", False
        elif root_id in taken:
            root_id = tree.nodes[0].span.span_id
        runs.append(_build(tree, root_id, closed, rules))
        if tree.above is not None and not tree.is_pipeline:
            _inherit_identity(runs[-1], tree.above)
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
    """Return a digest to store in place of a run key. It gives the same `trc_` id."""
    if _HASHED_KEY.fullmatch(run_key):
        return run_key
    return "key_" + hashlib.sha256(f"key:{run_key}".encode()).hexdigest()[:16]


def _those_that_are_runs(trees: list[Tree], rules: Rules) -> list[Tree]:
    """Return the trees that make a run, the earliest first."""
    has_named = any(tree.is_named for tree in trees)
    chosen = [tree for tree in trees if tree.is_named or _is_run(tree, has_named, rules)]
    if 0 < len(chosen) < len(trees):
        # A job of a run, or another request like it, may fail before it reaches a model.
        names, have = {tree.nodes[0].span.name for tree in chosen}, set(chosen)
        chosen += [
            tree
            for tree in trees
            if tree not in have
            and (root := tree.nodes[0].span).failed
            and tree.roots
            and (root.name in names or (is_job(root) and (tree.above or not has_named)))
        ]
    if len(chosen) > 1:
        chosen.sort(key=lambda tree: (tree.nodes[0].span.start_ns, tree.root_id))
    return chosen


def _is_run(tree: Tree, has_named: bool, rules: Rules) -> bool:
    """Whether the spans outside every pipeline and every span of `--run-at` make a run."""
    if any(koji.STAGE_NAME in n.span.attributes or n.facts.has_usage for n in tree.nodes):
        return True
    if has_named or koji.LOG in tree.nodes[0].span.attributes:
        # Only usage that would otherwise be lost: not the server span around a pipeline, nor the
        # records of a prompt whose calls are in a trace.
        return any(node.facts.kind in (LLM, EMBEDDING) for node in tree.nodes)
    return (
        rules.all_traces
        or any(
            (facts.kind or facts.doubts or facts.role in (HINTS_AT_CALL, PASSES_REPLY))
            and facts.role != PLUMBING
            for facts in (node.facts for node in tree.nodes)
        )
        or bool(keyed_steps(tree, rules.stage_keys))
    )


def _inherit_identity(run: Run, parent: Node) -> None:
    """Give a job or a turn the user and the session of the request that it came from."""
    above: list[Span] = []
    node: Node | None = parent
    while node is not None and len(above) < _MAX_ANCESTORS:
        above.append(node.span)
        node = node.parent
    inherited = read_identity(above, None)
    run.user_id = run.user_id or inherited["user_id"]
    run.session_id = run.session_id or inherited["session_id"]


def _build(tree: Tree, root_id: str, closed: bool, rules: Rules) -> Run:
    ending = correct_statuses(tree)
    root = _main_root(tree)
    declared = _declared(tree)
    calls = find_calls(tree)
    nodes = tree.nodes
    doubts = audit(tree, calls)
    layout = lay_out(tree, declared, rules.stage_keys)

    status: RunStatus = "complete"
    error = None
    if root.span.end_ns == OPEN if root else not closed:
        status = "running"
    else:
        end_running_stages(layout, (root or nodes[0]).span)
        if root.span.failed if root else tree.is_pipeline:
            status, error = "failed", error_message(root.span) if root else ROOT_LOST
            mark_failed_stage(layout, tree, root.span if root else None, error)
        skip_pending_stages(layout)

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
    is_from_logs = all(koji.LOG in span.attributes for span in spans)
    # The first run keeps its id when its parent comes, so only the others can cease to exist.
    awaits_parent = bool(
        root_id and first.span.parent_id and tree.above is None and not tree.is_named
    )
    doubts.update(_tree_doubts(tree, incomplete))
    run = Run(
        otel_trace_id=otel_trace_id,
        root_id=root_id,
        trace_id=koji_id(otel_trace_id, root_id, text(declared, koji.RUN_KEY), rules.long_ids),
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
        interrupted=ending.interrupted and status != "failed",
        cancelled=ending.cancelled and status == "complete",
        is_from_logs=is_from_logs,
        may_merge=is_from_logs or (not tree.is_pipeline and (incomplete or awaits_parent)),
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
    # Of several spans with no parent, the run failed if any did.
    failed = (root for root in tree.roots if root.span.failed)
    return next(failed, tree.roots[0] if tree.roots else None)


def _declared(tree: Tree) -> Attributes:
    """Return the attributes that describe the run: its root's, or the copy that a stage carries."""
    for node in tree.nodes:
        attributes = node.span.attributes
        if koji.RUN_CATALOG in attributes or koji.RUN_KEY in attributes:
            return attributes
        if koji.PIPELINE_NAME in attributes or koji.RUN_PLAN in attributes:
            return attributes
    return {}
