"""Every table that is derived from runs, kept in step within one transaction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from otel_koji.enrich.totals import impact_fields
from otel_koji.formats.outcome import outcome_of
from otel_koji.runs.model import Run, Stage
from otel_koji.spans.values import dump_json
from otel_koji.store.engines.database import Session
from otel_koji.store.records import profiles
from otel_koji.store.records.deltas import Delta, sample_of
from otel_koji.store.records.digests import error_of, stored_places
from otel_koji.store.records.early_failures import EarlyFailure, mark_of
from otel_koji.store.records.model_sets import model_set
from otel_koji.store.records.profiles import Profile, profile_id
from otel_koji.store.records.rows import (
    CALL_COLUMNS,
    RUN_COLUMNS,
    CallRow,
    RunRow,
    call_rows,
    json_list,
)
from otel_koji.store.records.texts import Texts, texts_of
from otel_koji.store.records.traces import TraceRow

_NO_TIMES = (None, None)
_LINK = ("trace_ref", "root_id", "to_trace_id", "to_span_id")


class Prepared(NamedTuple):
    """All that is stored of a run."""

    row: RunRow
    calls: list[CallRow]
    profile: Profile
    texts: bytes
    links: list[tuple[str, str]]


def prepare(run: Run, trace: TraceRow, now_ms: int = 0) -> Prepared:
    """Build a run's rows, which needs no transaction. The trace need not have its id yet."""
    outcome = outcome_of(run)
    texts = Texts() if run.status == "running" else texts_of(run)
    profile = profiles.profile_of(run, outcome, trace.tenant, trace.app)
    return Prepared(
        run_row(run, trace, profile, outcome.retries, sample_of(run), texts.preview, now_ms),
        call_rows(run, trace),
        profile,
        texts.pack(),
        run.links,
    )


def run_row(
    run: Run,
    trace: TraceRow,
    profile: Profile,
    retries: int,
    sample: bytes,
    preview: str | None,
    now_ms: int,
) -> RunRow:
    totals = run.totals
    error_key, error_stage, error_type = error_of(run)
    impacts: Any = impact_fields(totals.energy_kwh, totals.carbon_kgco2eq)
    return RunRow(
        trace_ref=trace.id,
        root_id=run.root_id,
        tenant=trace.tenant,
        app=trace.app,
        lines=int(run.status != "running"),
        ingested_ms=trace.ingested_ms,
        updated_ms=now_ms,
        started_ms=run.start_ms,
        otel_trace_id=run.otel_trace_id,
        koji_trace_id=run.trace_id,
        name=run.name,
        status=run.status,
        error=run.error,
        incomplete=int(run.incomplete),
        agent_id=run.agent_id,
        version=run.version,
        request_id=run.request_id,
        session_id=run.session_id,
        user_id=run.user_id,
        span_count=len(run.nodes),
        duration_ms=run.duration_ms,
        llm_calls=totals.llm_calls,
        prompt_tokens=totals.prompt_tokens,
        completion_tokens=totals.completion_tokens,
        cache_read_tokens=totals.cache_read_tokens,
        cache_write_tokens=totals.cache_write_tokens,
        embedding_tokens=totals.embedding_tokens,
        cost_usd=totals.cost_usd,
        cost_partial=int(totals.cost_partial),
        models=json_list(totals.models),
        unpriced_models=json_list(totals.unpriced_models),
        pii=json_list(run.pii),
        model_set=model_set(run, trace.tenant, trace.app),
        profile=profile_id(profile),
        token_count=totals.total_tokens or 0,
        retries=retries,
        sample=sample,
        stages=pack_stages(run.stages),
        trace_started_ms=run.trace_start_ms if run.has_latency else None,
        trace_duration_ms=run.trace_duration_ms,
        doubts=json_list(run.doubts),
        interrupted=int(run.interrupted),
        time_to_first_token_ms=run.time_to_first_token_ms,
        labels=dump_json(run.labels).decode(),
        places=dump_json(stored_places(run)).decode(),
        input_preview=preview,
        error_key=error_key,
        error_stage=error_stage,
        error_type=error_type,
        cancelled=int(run.cancelled),
        sample_weight=run.sample_weight,
        event_count=sum([len(node.span.events) for node in run.nodes]),
        first_span_id=run.nodes[0].span.span_id,
        **impacts,
    )


def pack_stages(stages: Sequence[Stage]) -> str:
    """Pack stages as JSON lists. The envelope's keys and timestamps would double a row's size."""
    rows = [
        (
            s.name,
            s.order,
            s.status,
            *(_NO_TIMES if s.status == "skipped" else (s.start_ms, s.end_ms)),
            s.summary,
            s.error,
        )
        for s in stages
    ]
    return dump_json(rows).decode()


class RunTables:
    """Gathers one transaction's changes to runs. `save` writes the new rows in bulk."""

    def __init__(self, session: Session, now_ms: int) -> None:
        self._session, self._now = session, now_ms
        self._runs: list[RunRow] = []
        self._calls: list[CallRow] = []
        self._early_failures: list[EarlyFailure] = []
        self._links: list[tuple[int, str, str, str]] = []
        self._delta = Delta()
        self._profile_counts = profiles.ProfileCounts()

    def stored(self, refs: list[int]) -> dict[int, dict[str, RunRow]]:
        """Return the stored rows of some traces, by trace and root id."""
        previous: dict[int, dict[str, RunRow]] = {}
        sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE trace_ref IN ?"
        for row in map(RunRow._make, self._session.run(sql, refs) if refs else ()):
            previous.setdefault(row.trace_ref, {})[row.root_id] = row
        return previous

    def has_calls(self, trace_ref: int, prepared: Prepared) -> bool:
        sql = f"SELECT {CALL_COLUMNS} FROM koji_calls WHERE trace_ref = ? AND root_id = ?"
        stored = self._session.run(sql, trace_ref, prepared.row.root_id)
        return {CallRow(*row)._replace(duplicate=0) for row in stored} == set(prepared.calls)

    def keep(self, prepared: Prepared, trace_ref: int, lines: int, updated_ms: int) -> None:
        row, calls, profile, texts, links = prepared
        # Several times faster than `_replace`, for rows this wide.
        self._runs.append(RunRow._make((trace_ref, *row[1:4], lines, row[5], updated_ms, *row[7:])))
        self._calls += [CallRow._make((trace_ref, *call[1:])) for call in calls]
        self._links += [(trace_ref, row.root_id, *link) for link in links]
        self._profile_counts.add(row, profile, max((call.started_ms for call in calls), default=0))
        self._delta.texts.append(texts)

    def remove(
        self, refs: list[int], only: list[RunRow] | None = None
    ) -> tuple[list[RunRow], list[CallRow]]:
        """Delete these traces' runs with their calls. The next rollup subtracts them."""
        where, values = "trace_ref IN ?", list[Any]([refs])
        if only is not None:
            where += " AND trace_ref || ' ' || root_id IN ?"
            values.append([f"{row.trace_ref} {row.root_id}" for row in only])
        session = self._session
        sql = f"DELETE FROM koji_runs WHERE {where} RETURNING id, {RUN_COLUMNS}"
        runs = {row[0]: RunRow(*row[1:]) for row in session.run(sql, *values)}
        sql = f"DELETE FROM koji_calls WHERE {where} RETURNING {CALL_COLUMNS}"
        removed = list(runs.values()), [CallRow(*row) for row in session.run(sql, *values)]
        session.run(f"DELETE FROM koji_links WHERE {where}", *values)
        self._delta.add(*removed, sign=-1)
        self._delta.removed += runs
        self._profile_counts.remove(removed[0])
        return removed

    def silence(self, refs: list[int]) -> None:
        """Keep these traces' changes out of the metrics, which only count what happens now."""
        self._delta.silent.update(refs)

    def keep_early_failure(self, failure: Run, trace: TraceRow) -> None:
        self._early_failures.append(mark_of(failure, trace))

    def remove_early_failures(self, refs: list[int]) -> None:
        if refs:
            self._session.run("DELETE FROM koji_early_failures WHERE trace_ref IN ?", refs)

    def save(self) -> None:
        session = self._session
        # The rollup judges each call again. Until then, one that was a duplicate stays so.
        if marked := {call[:2] for _, call in self._delta.calls if call.duplicate}:
            self._calls = [c._replace(duplicate=int(c[:2] in marked)) for c in self._calls]
        session.insert("koji_runs", RunRow._fields, self._runs)
        session.insert("koji_calls", CallRow._fields, self._calls)
        session.insert("koji_early_failures", EarlyFailure._fields, self._early_failures)
        session.insert("koji_links", _LINK, self._links)
        self._delta.add(self._runs, self._calls)
        self._delta.save(session)
        self._profile_counts.save(session, self._now)
