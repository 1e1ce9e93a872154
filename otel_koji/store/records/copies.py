"""A call that two runs recorded: choose the copy that counts."""

from collections import defaultdict

from otel_koji.store.engines.database import Session
from otel_koji.store.records.rows import CALL_COLUMNS, CallRow

# A response id on more calls than this is a mock's constant, not a sign of a repeat.
_MAX_COPIES = 64
_MAX_CONSTANT_IDS = 10_000


def elect(
    session: Session,
    tenant: str,
    response_ids: list[str],
    constant_ids: set[tuple[str, str]],
    skip_locked: str,
) -> list[tuple[int, CallRow]]:
    """Let the copy in the fullest run count, and return the changes, each with its sign."""
    correction = []
    shared = session.run(
        "SELECT response_id, count(*) FROM koji_calls INDEXED BY koji_calls_response"
        " WHERE response_id IN ? AND tenant = ?"
        " GROUP BY response_id HAVING count(*) > 1 OR sum(duplicate) > 0",
        *(response_ids, tenant),
    )
    if len(constant_ids) > _MAX_CONSTANT_IDS:
        constant_ids.clear()
    constant_ids.update((tenant, found) for found, copies in shared if copies > _MAX_COPIES)
    counting: dict[str | None, list[CallRow]] = defaultdict(list)
    for row in session.run(
        f"SELECT {CALL_COLUMNS} FROM koji_calls c INDEXED BY koji_calls_response"
        " WHERE response_id IN ? AND tenant = ? ORDER BY failed,"
        " (SELECT span_count FROM koji_runs r"
        "  WHERE r.trace_ref = c.trace_ref AND r.root_id = c.root_id) DESC, uid",
        [response_id for response_id, copies in shared if copies <= _MAX_COPIES],
        tenant,
    ):
        call = CallRow(*row)
        rivals = counting[call.response_id]
        duplicate = int(any(_is_copy(call, rival) for rival in rivals))
        if not duplicate:
            rivals.append(call)
        # Waiting for a locked call could deadlock. It is being replaced, which brings a new vote.
        if duplicate != call.duplicate and session.run(
            "UPDATE koji_calls SET duplicate = ? WHERE (trace_ref, span_id) = (SELECT trace_ref,"
            f" span_id FROM koji_calls WHERE trace_ref = ? AND span_id = ? {skip_locked})"
            " RETURNING 1",
            duplicate,
            call.trace_ref,
            call.span_id,
        ):
            correction.append((-1 if duplicate else 1, call._replace(duplicate=0)))
    return correction


def _is_copy(call: CallRow, other: CallRow) -> bool:
    if (call.trace_ref, call.root_id) == (other.trace_ref, other.root_id):
        return False  # assembly has already judged these two
    first, second = sorted((call, other), key=lambda row: row.started_ms)
    return second.started_ms < first.started_ms + max(first.duration_ms, 1)
