"""An even sample of the runs in a period, for questions about more runs than can be read."""

from collections.abc import Sequence

from otel_koji import core
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries import early_failures
from otel_koji.store.queries.selection import RunFilter, visible_to
from otel_koji.store.records.early_failures import EarlyFailure
from otel_koji.store.records.fragments import load_sound
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow

# A number below `_RANGE` for each id. The factor is the range over the golden ratio, which spreads
# ids evenly whatever their spacing, so the sample does not follow a pattern in the traffic.
_RANGE, _FACTOR = 65_536, 40_503
_MAX_EARLY_FAILURES = 100_000
_TRACES_A_READ = 50


def is_chosen(row_id: int, share: float) -> bool:
    return row_id % _RANGE * _FACTOR % _RANGE < share * _RANGE


def finished_runs(
    session: Session, caller: Caller, chosen: RunFilter, share: float, limit: int
) -> list[tuple[int, RunRow]]:
    """About `share` of the runs, each with its row's id. The same call gives the same runs.

    Of `chosen`, only the agent and the times apply. An agent of "" means runs that have none.
    """
    where = visible_to(caller)
    where.add("agent_id IS NULL") if chosen.agent_id == "" else where.equal(
        agent_id=chosen.agent_id
    )
    where.add("started_ms >= ? AND started_ms < ?", chosen.since_ms, chosen.until_ms)
    where.add("status <> 'running'")
    if share < 1:
        mask = _RANGE - 1
        where.add(f"((id & {mask}) * {_FACTOR}) & {mask} < ?", round(share * _RANGE))
    index = "time" if chosen.agent_id is None else "agent"
    rows = session.run(
        f"SELECT id, {RUN_COLUMNS} FROM koji_runs INDEXED BY koji_runs_{index}"
        f" WHERE {where} ORDER BY started_ms LIMIT ?",
        *(*where.values, limit),
    )
    return [(row[0], RunRow(*row[1:])) for row in rows]


def runs_by_id(session: Session, caller: Caller, ids: Sequence[int]) -> list[RunRow]:
    """A run that was revised or deleted since it was sampled is left out."""
    where = visible_to(caller).add("id IN ?", list(ids))
    sql = f"SELECT {RUN_COLUMNS} FROM koji_runs NOT INDEXED WHERE {where} ORDER BY started_ms, id"
    return [RunRow(*row) for row in session.run(sql, *where.values)]


def failed_early(session: Session, caller: Caller, chosen: RunFilter) -> list[EarlyFailure]:
    """The newest requests that failed before they made a run."""
    if not (known := early_failures.count(session, caller, chosen)):
        return []
    where = visible_to(caller).equal(agent_id=chosen.agent_id)
    where.add("started_ms >= ? AND started_ms < ?", chosen.since_ms, chosen.until_ms)
    rows = session.run(
        f"SELECT {', '.join(EarlyFailure._fields)} FROM koji_early_failures WHERE {where}"
        " AND name IN ? ORDER BY started_ms DESC LIMIT ?",
        *(*where.values, [name for _, name in known], _MAX_EARLY_FAILURES),
    )
    return [row for row in map(EarlyFailure._make, rows) if (row.agent_id, row.name) in known]


def load_failures(database: Database, settings: Settings, trace_refs: Sequence[int]) -> list[Run]:
    """The runs that these early failures would have been."""
    failures = []
    for first in range(0, len(trace_refs), _TRACES_A_READ):
        with database.read() as session:
            traces = load_sound(session, list(trace_refs[first : first + _TRACES_A_READ]))
        failures += [core.early_failure(spans, settings) for spans in traces.values()]
    return list(filter(None, failures))
