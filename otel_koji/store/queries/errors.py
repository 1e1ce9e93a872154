"""Groups of errors: runs that failed in one stage, with one type and much the same message."""

from otel_koji.formats import Row
from otel_koji.runs.names import error_group, general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.queries.spenders import BY_RUNS, top
from otel_koji.store.queries.statistics import Scope
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.times import timestamp

EXAMPLES = 3
_MAX_FOR_A_STAGE = 1000  # the most common groups, among which one stage's are looked for
_A_STATEMENT = 50


def most_common(
    session: Session, scope: Scope, limit: int, stage: str | None
) -> tuple[list[Row], bool]:
    stage = stage and general_name(stage)
    wanted = limit + 1 if stage is None else max(_MAX_FOR_A_STAGE, limit + 1)
    groups = top(session, scope, "error", BY_RUNS, wanted)
    items: list[Row] = []
    for start in range(0, len(groups), _A_STATEMENT):
        batch = groups[start : start + _A_STATEMENT]
        runs = _first_and_newest(session, scope, [sums["name"] for sums in batch])
        # A group may have only calls in the range. Or its runs are gone, and its sums will follow.
        described = (_item(sums, runs[sums["name"]]) for sums in batch if sums["name"] in runs)
        items += [item for item in described if stage in (None, item["stage"])]
        if len(items) > limit:
            break
    return items[:limit], len(items) > limit or len(groups) == wanted


def _first_and_newest(session: Session, scope: Scope, keys: list[str]) -> dict[str, list[RunRow]]:
    """Return each group's first run and its newest few, oldest first."""
    where = visible_to(scope.caller).equal(agent_id=scope.agent_id)
    where.add("started_ms >= ? AND started_ms < ?", *scope.bounds)
    ends = " UNION ALL ".join(
        "SELECT id FROM (SELECT id FROM koji_runs INDEXED BY koji_runs_error"
        f" WHERE {where} AND error_key = ? ORDER BY started_ms {order}, id {order} LIMIT {count}) e"
        for order, count in (("ASC", 1), ("DESC", EXAMPLES))
    )
    values = [value for key in keys for value in (*where.values, key) * 2]
    ids = [row_id for (row_id,) in session.run(" UNION ALL ".join([ends] * len(keys)), *values)]
    runs: dict[str, list[RunRow]] = {}
    sql = f"SELECT {RUN_COLUMNS} FROM koji_runs NOT INDEXED WHERE id IN ? ORDER BY started_ms, id"
    for run in map(RunRow._make, session.run(sql, ids)):
        runs.setdefault(run.error_key or "", []).append(run)
    return runs


def _item(sums: Row, runs: list[RunRow]) -> Row:
    newest = runs[-1]
    return {
        "id": sums["name"],
        "stage": newest.error_stage,
        "type": newest.error_type,
        "message": error_group(_message(newest)),
        "count": sums["runs"],
        "failed_runs": sums["errors"],
        "first_seen": timestamp(runs[0].started_ms),
        "last_seen": timestamp(newest.started_ms),
        "cost_usd": sums["cost_usd"],
        "cost_partial": sums["cost_partial"],
        "examples": [
            {
                "run_id": run.run_id,
                "koji_trace_id": run.koji_trace_id,
                "started_at": timestamp(run.started_ms),
                "error": _message(run),
            }
            for run in runs[: -EXAMPLES - 1 : -1]
        ],
    }


def _message(run: RunRow) -> str:
    if run.status == "failed":
        return run.error or ""
    return next((stage.error or "" for stage in run.read_stages() if stage.status == "failed"), "")
