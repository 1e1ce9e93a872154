"""Stored runs back as whole `Run` objects, for the formats that need their spans."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from otel_koji import core
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments, long_traces
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.store.records.traces import TRACE_COLUMNS, TraceRow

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
    sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE trace_ref IN ?"
    rows = {(row.trace_ref, row.root_id): row for row in map(RunRow._make, session.run(sql, refs))}
    settings = replace(settings, all_traces=True, capture=None)
    loaded = {}
    sql = f"SELECT {TRACE_COLUMNS} FROM koji_traces WHERE id IN ?"
    for trace in map(TraceRow._make, session.run(sql, refs)):
        runs = {}
        closed = trace.due_ms is None
        kept = spans[trace.id] if unlimited else long_traces.within_limit(trace, spans[trace.id])
        try:
            derived = core.derive(kept, settings, closed=closed, costs=costs)
        except Exception as error:  # as at ingest: its spans can still be forwarded
            logger.warning("the rows of trace %s could not be made: %r", trace.otel_trace_id, error)
            derived = []
        for run in long_traces.doubted(trace, derived):
            if row := rows.get((trace.id, run.root_id)):
                runs[run.root_id] = _stamped(run, row, trace)
        loaded[trace.id] = StoredTrace(trace.caller, spans[trace.id], runs)
    return loaded


def load_runs(
    session: Session, rows: Sequence[RunRow], settings: Settings, *, unlimited: bool = False
) -> list[Run]:
    """The runs behind `rows`, as first lines: `revision` is only for streams."""
    traces = load_traces(
        session, sorted({row.trace_ref for row in rows}), settings, unlimited=unlimited
    )
    found = (traces[r.trace_ref].runs.get(r.root_id) for r in rows if r.trace_ref in traces)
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
