"""Tell sinks that a run which they may hold no longer exists."""

from collections.abc import Iterator, Sequence

from otel_koji.runs.model import Run, withdrawal
from otel_koji.store.engines.database import Session
from otel_koji.store.records.reading import StoredTrace
from otel_koji.store.records.rows import RunRow

_COLUMNS = ("trace_ref", "root_id", "koji_trace_id", "started_ms", "lines")
_RETRY_MS = 1000  # an entry that is due sooner may be one that a sink has failed to confirm
_QUEUED = "destination = ? AND trace_ref = ? AND item = ?"


def add(session: Session, row: RunRow, now_ms: int, *, send: bool) -> None:
    """Record that a finished run is gone, and queue that for each sink that may have had it."""
    run = row.trace_ref, row.root_id
    record = *run, row.koji_trace_id, row.started_ms, row.lines + 1
    session.insert("koji_withdrawals", _COLUMNS, [record])
    sinks = session.run("SELECT id FROM koji_destinations WHERE takes_spans = 0") if send else ()
    for (sink,) in sinks:
        sql = f"SELECT count(*) FROM koji_outbox WHERE {_QUEUED} AND due_ms > ?"
        if (
            session.value(sql, sink, *run, now_ms + _RETRY_MS) == row.lines
        ):  # every revision is still held
            session.run(f"DELETE FROM koji_outbox WHERE {_QUEUED}", sink, *run)
        else:
            columns = "destination", "trace_ref", "item", "due_ms"
            session.insert("koji_outbox", columns, [(sink, *run, now_ms)])


def take_back(session: Session, trace_ref: int, root_id: str) -> int:
    """Return how many revisions a run that comes back has had, so that its next one is higher."""
    sql = "DELETE FROM koji_withdrawals WHERE trace_ref = ? AND root_id = ? RETURNING lines"
    return int(session.value(sql, trace_ref, root_id) or 0)


def load(
    session: Session, refs: Sequence[int], traces: dict[int, StoredTrace]
) -> Iterator[tuple[int, Run]]:
    """Yield the last revision of each withdrawn run of these traces."""
    for ref, otel_trace_id, ingested_ms, root_id, koji_id, started_ms, lines in session.run(
        "SELECT id, otel_trace_id, ingested_ms, root_id, koji_trace_id, started_ms, lines"
        " FROM koji_withdrawals JOIN koji_traces ON id = trace_ref WHERE trace_ref IN ?",
        list(refs),
    ):
        run, trace = withdrawal(otel_trace_id, root_id, koji_id, started_ms), traces[ref]
        run.revision, run.caller, run.ingested_ms = lines - 1, trace.caller, ingested_ms
        run.trace_span_count, run.trace_root_ids = len(trace.spans), tuple(trace.runs)
        yield ref, run
