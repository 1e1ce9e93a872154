"""Derive a trace whose rows earlier rules made, keeping the prices that were charged then."""

from dataclasses import replace
from typing import NamedTuple

from otel_koji import core
from otel_koji.runs.model import Call, Run
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records.traces import TraceRow

_LONG_ID = len("trc_") + 16


class _Usage(NamedTuple):
    """What a price was worked out from."""

    provider: str | None
    prompt_tokens: int | None
    completion_tokens: int | None
    cache_read_tokens: int | None
    cache_write_tokens: int | None


def derive(
    session: Session, trace: TraceRow, spans: list[Span], settings: Settings, closed: bool
) -> list[Run]:
    sql = "SELECT koji_trace_id, stages FROM koji_runs WHERE trace_ref = ?"
    if had_runs := session.run(sql, trace.id):
        settings = _as_first_derived(had_runs, settings)
    runs = core.derive(spans, settings, closed=closed)
    if not runs and had_runs:  # it was stored with --all-traces
        settings = replace(settings, all_traces=True)
        runs = core.derive(spans, settings, closed=closed)
    # A cost of null or 0 was no charge, so one that is known now is a correction.
    charged = {
        span_id: (cost, _Usage(*usage))
        for span_id, cost, *usage in session.run(
            f"SELECT span_id, cost_usd, {', '.join(_Usage._fields)} FROM koji_calls"
            " WHERE trace_ref = ? AND cost_usd > 0",
            trace.id,
        )
    }
    kept = {
        call.uid: cost
        for run in runs
        for call in run.calls
        for cost, usage in (charged[s.span_id] for s in call.spans if s.span_id in charged)
        if cost != call.cost_usd and _is_unchanged(call, usage, trace.rules)
    }
    return core.derive(spans, settings, closed=closed, costs=kept) if kept else runs


def _is_unchanged(call: Call, then: _Usage, rules: int) -> bool:
    if rules == 1 and not call.is_plainly_priced:
        return False  # those rules priced text tokens alone
    return all(
        (getattr(call.facts, name) or 0) == (was or 0) for name, was in then._asdict().items()
    )


def _as_first_derived(rows: list[tuple[str, str]], settings: Settings) -> Settings:
    """Return settings that keep the runs' ids and captures, though flags may have changed."""
    captured = any('"raw_prompt_key"' in stages for _, stages in rows)
    return replace(
        settings,
        long_ids=all(len(koji_id) == _LONG_ID for koji_id, _ in rows),
        capture=(settings.capture or "elsewhere") if captured else None,
    )
