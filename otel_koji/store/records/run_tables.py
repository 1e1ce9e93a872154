"""Every table that is derived from runs, kept in step within one transaction."""

from typing import Any

from otel_koji.runs.model import Run
from otel_koji.store.engines.database import Session
from otel_koji.store.records import profiles, rollups
from otel_koji.store.records.rows import (
    CALL_COLUMNS,
    RUN_COLUMNS,
    CallRow,
    RunRow,
    TraceRow,
    call_rows,
    run_row,
)


class RunTables:
    """Rows are gathered, and written in bulk by `save`."""

    def __init__(self, session: Session, now_ms: int) -> None:
        self._session, self._now = session, now_ms
        self._runs: list[RunRow] = []
        self._calls: list[CallRow] = []
        self._delta = rollups.Delta()
        self._census = profiles.Census()

    def row_of(self, run: Run, trace: TraceRow) -> RunRow:
        return run_row(run, trace, rollups.sample_of(run), self._now)

    def stored(self, refs: list[int]) -> dict[int, dict[str, RunRow]]:
        """The present rows of some traces, by trace and root id."""
        previous: dict[int, dict[str, RunRow]] = {}
        sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE trace_ref IN ?"
        for row in map(RunRow._make, self._session.run(sql, refs) if refs else ()):
            previous.setdefault(row.trace_ref, {})[row.root_id] = row
        return previous

    def add(self, run: Run, row: RunRow, trace: TraceRow) -> None:
        self._runs.append(row)
        self._census.add(run, row, trace.tenant, trace.app)
        self._calls += call_rows(run, trace)

    def remove(self, where: str, *values: Any) -> tuple[list[RunRow], list[CallRow]]:
        """Delete runs and their calls, and take them out of the statistics."""
        session = self._session
        runs = session.run(f"DELETE FROM koji_runs WHERE {where} RETURNING {RUN_COLUMNS}", *values)
        calls = session.run(
            f"DELETE FROM koji_calls WHERE {where} RETURNING {CALL_COLUMNS}", *values
        )
        removed = [RunRow(*row) for row in runs], [CallRow(*row) for row in calls]
        self._delta.add(*removed, sign=-1)
        self._census.remove(removed[0])
        return removed

    def save(self) -> None:
        session = self._session
        session.insert("koji_runs", RunRow._fields, self._runs)
        session.insert("koji_calls", CallRow._fields, self._calls)
        self._delta.add(self._runs, self._calls)
        self._delta.save(session)
        self._census.save(session, self._now)
