"""Read runs and calls from their rows, to add them up where no stored sum will do."""

from collections import defaultdict
from dataclasses import replace

from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import RunFilter, matching, narrowed, visible_to
from otel_koji.store.records.deltas import SAMPLE_COLUMNS, Entry, RunSample
from otel_koji.store.records.rows import CALL_COLUMNS, CallRow, first_uid

_NO_LIMIT = 2**62


def read(
    session: Session, caller: Caller | None, chosen: RunFilter, limit: int = _NO_LIMIT
) -> list[Entry]:
    """Return the runs and the calls that began in the chosen time: the newest `limit` of each."""
    caller = narrowed(session, caller)
    by_user = chosen.user_id is not None
    where = matching(session, caller, chosen)
    rows = session.run(
        f"SELECT {SAMPLE_COLUMNS} FROM koji_runs"
        f" INDEXED BY koji_runs_{'user' if by_user else 'time'}"
        f" WHERE {where} ORDER BY started_ms DESC LIMIT ?",
        *(*where.values, limit),
    )
    began = {(run.trace_ref, run.root_id): run for run in (RunSample(*row) for row in rows)}

    where = visible_to(caller).equal(agent_id=chosen.agent_id, user_id=chosen.user_id)
    where.add("uid >= ?", first_uid(chosen.since_ms)).add("uid < ?", first_uid(chosen.until_ms))
    if chosen.labels:
        of_run = matching(session, caller, replace(chosen, since_ms=None, until_ms=None))
        where.add(
            "EXISTS (SELECT 1 FROM koji_runs INDEXED BY koji_runs_trace"
            f" WHERE trace_ref = c.trace_ref AND root_id = c.root_id AND {of_run})",
            *of_run.values,
        )
    calls: dict[tuple[int, str], list[CallRow]] = defaultdict(list)
    for row in session.run(
        f"SELECT {CALL_COLUMNS} FROM koji_calls c"
        f" INDEXED BY koji_calls_{'user' if by_user else 'uid'}"
        f" WHERE {where} ORDER BY uid DESC LIMIT ?",
        *(*where.values, limit),
    ):
        call = CallRow(*row)
        calls[call.trace_ref, call.root_id].append(call)

    entries = [Entry(run, calls.pop(key, ()), True) for key, run in began.items()]
    sql = f"SELECT {SAMPLE_COLUMNS} FROM koji_runs INDEXED BY koji_runs_trace WHERE trace_ref IN ?"
    for row in session.run(sql, list({ref for ref, _ in calls})) if calls else ():
        run = RunSample(*row)
        if its_calls := calls.get((run.trace_ref, run.root_id)):
            entries.append(Entry(run, its_calls, False))
    return entries
