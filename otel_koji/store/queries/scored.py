"""The runs that scores in a range may belong to, so that few rows need their score looked up."""

from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import Conditions, RunFilter, score_range
from otel_koji.store.state.scores import call_target

MANY = 50_000  # and so met soon enough by walking
_CALL = call_target("")


def add_runs(session: Session, caller: Caller | None, chosen: RunFilter, where: Conditions) -> int:
    """Add them to `where` and return their number; or return `MANY`."""
    if not (scores := score_range(chosen)):
        return MANY
    owner = Conditions().equal(tenant=caller and caller.tenant)
    sql = f"SELECT target FROM koji_scores WHERE {owner} AND score BETWEEN ? AND ? LIMIT {MANY}"
    targets = [target for (target,) in session.run(sql, *owner.values, *scores)]
    if len(targets) == MANY:
        return MANY
    uids = [target.removeprefix(_CALL) for target in targets if target.startswith(_CALL)]
    short_ids = [target for target in targets if target.startswith("trc_")]
    trace_ids = [target[:32] for target in targets if not target.startswith((_CALL, "trc_"))]
    refs = session.run(
        "SELECT id FROM koji_traces WHERE otel_trace_id IN ?"
        f" UNION ALL SELECT trace_ref FROM koji_calls WHERE {owner} AND uid IN ?",
        *(trace_ids, *owner.values, uids),
    )
    rows = session.run(
        "SELECT id FROM koji_runs INDEXED BY koji_runs_trace WHERE trace_ref IN ? UNION ALL"
        " SELECT id FROM koji_runs INDEXED BY koji_runs_short_id WHERE koji_trace_id IN ?",
        *([ref for (ref,) in refs], short_ids),
    )
    where.add("id IN ?", [row_id for (row_id,) in rows])
    return len(rows)
