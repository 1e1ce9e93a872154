"""A trace's row: whose it is, how much it holds, and how far its derived rows have come."""

from collections.abc import Sequence
from typing import NamedTuple

from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session


class TraceRow(NamedTuple):
    id: int  # 0 until it is stored
    tenant: str
    otel_trace_id: str
    app: str
    key_id: str
    subject: str
    span_count: int  # records in its fragments, log records included
    derived_count: int
    rooted: int
    ingested_ms: int
    touched_ms: int
    latest_ms: int
    due_ms: int | None
    rules: int = 1
    size: int = 0
    is_limited: int = 1  # see `long_traces.within_limit`

    @property
    def caller(self) -> Caller:
        return Caller(self.tenant, self.app, self.key_id, self.subject)


TRACE_COLUMNS = ", ".join(TraceRow._fields)


def by_ref(session: Session, refs: Sequence[int], lock: str = "") -> list[TraceRow]:
    """Return traces in the one order in which they are ever locked, so writers cannot deadlock."""
    sql = f"SELECT {TRACE_COLUMNS} FROM koji_traces WHERE id IN ? ORDER BY otel_trace_id, tenant"
    return [TraceRow(*row) for row in session.run(f"{sql} {lock}", list(refs))]


def by_otel_id(session: Session, tenant: str, otel_trace_ids: Sequence[str]) -> list[TraceRow]:
    sql = f"SELECT {TRACE_COLUMNS} FROM koji_traces WHERE otel_trace_id IN ? AND tenant = ?"
    return [TraceRow(*row) for row in session.run(sql, list(otel_trace_ids), tenant)]
