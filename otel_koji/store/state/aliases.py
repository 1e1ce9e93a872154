"""Keep ids, scores and soft deletes working when a trace is derived again.

An id is made from one span of its run or call. A late span or new rules can choose another. The
old id then leads to the run or call that holds the old span now, and its marks move there.
"""

from collections.abc import Iterable, Iterator, Sequence

from otel_koji.formats.details import run_uuid
from otel_koji.runs.model import Call, Node, Run, run_id
from otel_koji.store.engines.database import Session
from otel_koji.store.records.rows import CallRow, RunRow
from otel_koji.store.records.traces import TraceRow
from otel_koji.store.state import marks, scores

_Spans = dict[str, tuple[Run, Node]]  # by span id


def target_of(session: Session, tenant: str | None, alias: str) -> str | None:
    """Return the run id or the call's uid that a former id leads to, in any tenant for None."""
    rows = session.run("SELECT tenant, target FROM koji_aliases WHERE alias = ?", alias)
    return next((target for owner, target in rows if tenant in (None, owner)), None)


def follow(
    session: Session,
    trace: TraceRow,
    old_runs: Sequence[RunRow],
    old_calls: Sequence[CallRow],
    runs: Sequence[Run],
) -> None:
    """Lead the ids and marks of a trace's removed rows to `runs`, which are all that it has now."""
    uids = {call.uid for run in runs for call in run.calls}
    gone = {old.uid: old.span_id for old in old_calls if old.uid not in uids}
    spans = by_span(runs)
    if trace.rules == 2:  # that release kept no aliases, and left some scores behind
        counted = (
            Call([node.span], node.facts) for _, node in spans.values() if node.facts.has_usage
        )
        gone |= {call.uid: call.span.span_id for call in counted if call.uid not in uids}
    aliases, scored = {}, {}
    for uid, span_id in gone.items():
        if call := heir(spans, span_id):
            aliases[uid], scored[scores.call_target(uid)] = call.uid, scores.call_target(call.uid)
            marks.move_deletion(session, trace.tenant, uid, call.uid)
    for row in old_runs:
        if run := _owner(row, runs, spans):
            now = _ids(run.otel_trace_id, run.root_id, run.trace_id)
            for old, new in zip(
                _ids(row.otel_trace_id, row.root_id, row.koji_trace_id), now, strict=True
            ):
                if old != new:
                    aliases[old], scored[old] = now[0], new
    if aliases or not {row.root_id for row in old_runs}.issuperset(run.root_id for run in runs):
        scores.rename(session, trace.tenant, scored)
        live = {x for run in runs for x in _ids(run.otel_trace_id, run.root_id, run.trace_id)}
        _save(session, trace, aliases, live | uids)


def _ids(otel_trace_id: str, root_id: str, koji_trace_id: str) -> tuple[str, str, str]:
    uuid = run_uuid(otel_trace_id, root_id, koji_trace_id)
    return run_id(otel_trace_id, root_id), koji_trace_id, uuid


def by_span(runs: Iterable[Run]) -> _Spans:
    return {node.span.span_id: (run, node) for run in runs for node in run.nodes}


def heir(spans: _Spans, span_id: str) -> Call | None:
    """Return the call that a span records; else one with its counts; else the nearest one."""
    if span_id not in spans:
        return None
    run, node = spans[span_id]
    if node.call is not None:
        return node.call
    below = [n.call for n in run.nodes[node.position : node.position + node.size] if n.call]
    nearest = [*below, *_calls_above(node)]
    counts = node.facts.prompt_tokens, node.facts.completion_tokens
    alike = (
        call
        for call in (*nearest, *run.calls)
        if any(counts) and (call.facts.prompt_tokens, call.facts.completion_tokens) == counts
    )
    return next(alike, nearest[0] if nearest else None)


def _calls_above(node: Node | None) -> Iterator[Call]:
    while node := node and node.parent:
        if node.call is not None:
            yield node.call


def _owner(row: RunRow, runs: Sequence[Run], spans: _Spans) -> Run | None:
    """Return the run that an old row has become, or become a part of."""
    same = next((run for run in runs if run.root_id == row.root_id), None)
    if same and (row.root_id or row.first_span_id is None):
        return same
    if found := spans.get(row.first_span_id or row.root_id):
        return found[0]
    begun = [run for run in runs if run.start_ms <= row.started_ms] or runs[:1]
    return begun[-1] if begun else None


def _save(session: Session, trace: TraceRow, moved: dict[str, str], live: set[str]) -> None:
    sql = "DELETE FROM koji_aliases WHERE trace_ref = ? RETURNING alias, target"
    aliases = {alias: moved.get(target, target) for alias, target in session.run(sql, trace.id)}
    rows = [
        (alias, trace.tenant, trace.id, target)
        for alias, target in sorted((aliases | moved).items())
        if alias not in live
    ]
    columns = "alias", "tenant", "trace_ref", "target"
    session.insert("koji_aliases", columns, rows, "ON CONFLICT DO NOTHING")
