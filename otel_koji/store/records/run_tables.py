"""Every table that is derived from runs, kept in step within one transaction."""

from typing import Any, NamedTuple

from otel_koji.formats.outcome import outcome_of
from otel_koji.runs.model import Run
from otel_koji.store.engines.database import Session
from otel_koji.store.records import profiles
from otel_koji.store.records.deltas import Delta, sample_of
from otel_koji.store.records.early_failures import EarlyFailure, mark_of
from otel_koji.store.records.rows import (
    CALL_COLUMNS,
    RUN_COLUMNS,
    CallRow,
    RunRow,
    call_rows,
    run_row,
)
from otel_koji.store.records.texts import Texts, texts_of
from otel_koji.store.records.traces import TraceRow

_LINK = ("trace_ref", "root_id", "to_trace_id", "to_span_id")


class Prepared(NamedTuple):
    """All that is stored of a run."""

    row: RunRow
    calls: list[CallRow]
    profile: profiles.Profile
    texts: bytes
    links: list[tuple[str, str]]


def prepare(run: Run, trace: TraceRow, now_ms: int = 0) -> Prepared:
    """The work that needs no transaction. The trace need not have its id yet."""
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


class RunTables:
    """Rows are gathered, and written in bulk by `save`."""

    def __init__(self, session: Session, now_ms: int) -> None:
        self._session, self._now = session, now_ms
        self._runs: list[RunRow] = []
        self._calls: list[CallRow] = []
        self._early_failures: list[EarlyFailure] = []
        self._links: list[tuple[int, str, str, str]] = []
        self._delta = Delta()
        self._profile_counts = profiles.ProfileCounts()

    def stored(self, refs: list[int]) -> dict[int, dict[str, RunRow]]:
        """The present rows of some traces, by trace and root id."""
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
        """Delete these traces' runs with their calls. The next fold takes them out of the sums."""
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
        # The fold judges each call again. Until then, one that was a duplicate stays so.
        if marked := {call[:2] for _, call in self._delta.calls if call.duplicate}:
            self._calls = [c._replace(duplicate=int(c[:2] in marked)) for c in self._calls]
        session.insert("koji_runs", RunRow._fields, self._runs)
        session.insert("koji_calls", CallRow._fields, self._calls)
        session.insert("koji_early_failures", EarlyFailure._fields, self._early_failures)
        session.insert("koji_links", _LINK, self._links)
        self._delta.add(self._runs, self._calls)
        self._delta.save(session)
        self._profile_counts.save(session, self._now)
