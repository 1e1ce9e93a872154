"""Koji's trace envelope."""

from collections.abc import Sequence

from otel_koji.formats import Row
from otel_koji.runs.envelope_check import VERSION
from otel_koji.runs.model import Run, Stage
from otel_koji.times import timestamp


def rows(run: Run) -> list[Row]:
    flags = run.incomplete, run.interrupted, run.doubts, run.revision
    latency_ms = run.duration_ms if run.has_latency else None
    row = line(
        trace(run), run.otel_trace_id, latency_ms, run.error, *flags, cancelled=run.cancelled
    )
    return [row | {"withdrawn": True} if run.withdrawn else row]


def line(
    trace: Row,
    otel_trace_id: str,
    latency_ms: int | None,
    error: str | None,
    incomplete: bool,
    interrupted: bool,
    doubts: Sequence[str],
    revision: int = 0,
    *,
    cancelled: bool = False,
) -> Row:
    row: Row = {"trace": trace, "otel_trace_id": otel_trace_id}
    if latency_ms is not None:
        row["latency_ms"] = latency_ms
    if error is not None:
        row["error"] = error
    if revision:
        row["revision"] = revision
    if incomplete:
        row["incomplete"] = True
    if interrupted:
        row["interrupted"] = True
    if cancelled:
        row["cancelled"] = True
    if doubts:
        row["doubts"] = list(doubts)
    return row


def trace(run: Run) -> Row:
    times = run.trace_start_ms, run.trace_duration_ms
    return trace_of(run.trace_id, run.status, *times, run.stages)


def trace_of(
    trace_id: str, status: str, start_ms: int, duration_ms: int | None, stages: list[Stage]
) -> Row:
    return {
        "version": VERSION,
        "trace_id": trace_id,
        "status": status,
        "started_at": timestamp(start_ms),
        "completed_at": None if duration_ms is None else timestamp(start_ms + duration_ms),
        "duration_ms": duration_ms,
        "stages": [_stage(stage) for stage in stages],
    }


def _stage(stage: Stage) -> Row:
    start, end = (None, None) if stage.status == "skipped" else (stage.start_ms, stage.end_ms)
    return {
        "stage_name": stage.name,
        "stage_order": stage.order,
        "status": stage.status,
        "started_at": None if start is None else timestamp(start),
        "completed_at": None if end is None else timestamp(end),
        "duration_ms": None if start is None or end is None else end - start,
        "summary_json": stage.summary,
        "error_message": stage.error,
    }
