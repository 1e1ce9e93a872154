"""Delete whole traces, oldest first, with everything that depends on them."""

import logging
import time
from collections.abc import Callable

from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records.rows import CallRow, RunRow
from otel_koji.store.state import marks, scores
from otel_koji.store.write.writing import Writing
from otel_koji.times import now_ms

logger = logging.getLogger("otel_koji")

FORGET_DESTINATION_MS = 7 * 86_400_000
_STEP = 200  # traces a transaction, so that ingest gets its turns
_OF_A_TRACE = (
    *("koji_fragments", "koji_span_ids", "koji_aliases"),
    *("koji_withdrawals", "koji_set_aside", "koji_outbox"),
)


def prune(
    database: Database,
    roll_up: Callable[[], object],
    before_ms: int | None,
    max_bytes: int | None,
) -> int:
    """Return the number of runs deleted. What a destination still awaits is kept."""
    runs = 0
    while before_ms is not None and (deleted := _delete_oldest(database, before_ms, _STEP)):
        runs += deleted[0]
        roll_up()
    if before_ms is not None:
        with database.write() as session:  # these belong to no run, so they go by their own age
            session.run("DELETE FROM koji_feedback WHERE created_ms < ?", before_ms)
            scores.remove_unclaimed(session, before_ms)
    while max_bytes is not None and (excess := (size := database.size()) - max_bytes) > 0:
        with database.read() as session:
            traces = session.value("SELECT count(*) FROM koji_traces")
        # Measuring is slow, so delete most of the estimated excess before measuring again.
        quota = max(1, int(0.8 * traces * excess / size))
        while quota > 0 and (deleted := _delete_oldest(database, 2**62, min(quota, _STEP))):
            runs, quota = runs + deleted[0], quota - deleted[1]
            roll_up()
        if quota > 0:
            break
    database.reclaim()
    return runs


def forget_unused_destinations(database: Database) -> None:
    """Drop the queue of a destination that no collector has served for a week."""
    with database.write() as session:
        sql = "DELETE FROM koji_destinations WHERE seen_ms < ? RETURNING id, name"
        for destination, name in session.run(sql, now_ms() - FORGET_DESTINATION_MS):
            logger.warning("%s has not been configured for a week; its queue is dropped", name)
            for table in ("koji_outbox", "koji_set_aside"):
                session.run(f"DELETE FROM {table} WHERE destination = ?", destination)


def _delete_oldest(database: Database, before_ms: int, limit: int) -> tuple[int, int] | None:
    """Delete the oldest traces. Return the numbers of runs and traces, or None if none could go."""
    time.sleep(0.001)  # a lock that is released and taken again at once would starve ingest
    with database.write() as session:
        found = session.run(
            "SELECT id FROM koji_traces t WHERE latest_ms < ?"
            " AND NOT EXISTS (SELECT 1 FROM koji_outbox WHERE trace_ref = t.id)"
            f" ORDER BY latest_ms LIMIT ? {database.skip_locked}",
            before_ms,
            limit,
        )
        refs = [trace_ref for (trace_ref,) in found]
        if not refs:
            return None
        writing = Writing(session, now_ms())
        runs, _ = delete_traces(session, writing, refs)
        writing.finish()  # last, because ingest also locks scores before profiles
    return len(runs), len(refs)


def delete_traces(
    session: Session, writing: Writing, refs: list[int]
) -> tuple[list[RunRow], list[CallRow]]:
    """Delete locked traces with all that they hold. The caller ends with `writing.finish()`."""
    runs, calls = writing.tables.remove(refs)
    writing.tables.silence(refs)
    writing.tables.remove_early_failures(refs)
    for table in _OF_A_TRACE:
        session.run(f"DELETE FROM {table} WHERE trace_ref IN ?", refs)
    session.run("DELETE FROM koji_traces WHERE id IN ?", refs)
    marks.remove(session, runs, calls)
    return runs, calls
