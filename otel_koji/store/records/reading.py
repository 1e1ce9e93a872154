"""Stored runs back as whole `Run` objects, for the formats that need their spans."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from otel_koji import core
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments, long_traces, traces
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.store.records.traces import TraceRow

logger = logging.getLogger("otel_koji")

_CAPTURE_KEYS = ("raw_prompt_key", "raw_response_key")


class StoredTrace(NamedTuple):
    caller: Caller
    spans: list[Span]  # in the order of their arrival
    runs: dict[str, Run]  # by root id


def load_traces(
    session: Session, refs: Sequence[int], settings: Settings, *, unlimited: bool = False
) -> dict[int, StoredTrace]:
    """Derive runs from their spans, keeping the prices and ids that they were stored with.

    With `unlimited`, a run has all its spans even where its row was derived from fewer.
    """
    refs = list(refs)
    spans = fragments.load(session, refs)
    costs = dict(session.run("SELECT uid, cost_usd FROM koji_calls WHERE trace_ref IN ?", refs))
    rows: dict[int, dict[str, RunRow]] = defaultdict(dict)
    sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE trace_ref IN ?"
    for row in map(RunRow._make, session.run(sql, refs)):
        rows[row.trace_ref][row.root_id] = row
    # Its rows may be from before --all-traces was turned on or off, which changes the runs' ids.
    ways = [
        replace(settings, capture=None, all_traces=x)
        for x in (settings.all_traces, not settings.all_traces)
    ]
    loaded = {}
    for trace in sorted(traces.by_ref(session, refs)):
        own = rows[trace.id]
        runs: dict[str, Run] = {}
        kept = (
            spans[trace.id]
            if unlimited
            else long_traces.within_limit(trace, spans[trace.id], settings)
        )
        for way in ways if own else ():
            derived = [run for run in _derive(trace, kept, way, costs) if run.root_id in own]
            is_exact = len(derived) == len(own) and all(
                own[run.root_id].first_span_id in (None, run.nodes[0].span.span_id)
                for run in derived
            )
            if is_exact or len(derived) > len(runs):
                runs = {run.root_id: _stamped(run, own[run.root_id], trace) for run in derived}
            if is_exact:
                break
        loaded[trace.id] = StoredTrace(trace.caller, spans[trace.id], runs)
    return loaded


def _derive(
    trace: TraceRow, spans: list[Span], settings: Settings, costs: dict[str, float | None]
) -> list[Run]:
    try:
        runs = core.derive(spans, settings, closed=trace.due_ms is None, costs=costs)
    except Exception as error:  # as at ingest: its spans can still be forwarded
        logger.warning("the rows of trace %s could not be made: %r", trace.otel_trace_id, error)
        return []
    return long_traces.doubted(trace, spans, runs)


def load_runs(
    session: Session, rows: Sequence[RunRow], settings: Settings, *, unlimited: bool = False
) -> list[Run]:
    """Load the runs behind `rows`. Each has revision 0, since revisions are only for streams."""
    loaded = load_traces(
        session, sorted({row.trace_ref for row in rows}), settings, unlimited=unlimited
    )
    found = (loaded[r.trace_ref].runs.get(r.root_id) for r in rows if r.trace_ref in loaded)
    runs = [run for run in found if run is not None]
    for run in runs:
        run.revision = 0
    return runs


def _stamped(run: Run, row: RunRow, trace: TraceRow) -> Run:
    run.trace_id, run.caller = row.koji_trace_id, trace.caller
    run.revision = max(row.lines - 1, 0)
    run.ingested_ms, run.updated_ms = row.ingested_ms, row.updated_ms
    if _CAPTURE_KEYS[0] in row.stages:
        stored = {stage.order: stage.summary for stage in row.read_stages()}
        for stage in run.stages:
            summary = stored.get(stage.order, {})
            stage.summary |= {key: summary[key] for key in _CAPTURE_KEYS if key in summary}
    return run
