"""Requests of a pipeline that failed before any stage or model call.

Alone, such a trace cannot be told from a failed health check. It is taken for a request if runs
of the same agent have its name. That is asked when reading, so the order of arrival has no say.
"""

from collections import Counter

from otel_koji import core
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries.selection import Conditions, RunFilter, narrowed, visible_to
from otel_koji.store.records.early_failures import Entry, entry_of
from otel_koji.store.records.fragments import load_sound

_MOST_AGENTS = 100  # those with the most such traces
_RUNS_NAMED = 1000  # of each agent, the newest
_TRACES_A_READ = 50


def count(session: Session, caller: Caller | None, chosen: RunFilter) -> Counter[Entry]:
    """Count early failures by agent and name. Of `chosen`, only agent, version and times apply."""
    where = _matching(caller, chosen)
    sql = f"SELECT agent_id, name, count(*) FROM koji_early_failures WHERE {where} GROUP BY 1, 2"
    failures = Counter({(agent, name): n for agent, name, n in session.run(sql, *where.values)})
    agents = by_agent(failures).most_common(_MOST_AGENTS)
    known = {entry for agent, _ in agents for entry in _entries(session, caller, agent)}
    return Counter({entry: n for entry, n in failures.items() if entry in known})


def by_agent(failures: Counter[Entry]) -> Counter[str]:
    sums: Counter[str] = Counter()
    for (agent, _), traces in failures.items():
        sums[agent] += traces
    return sums


def newest(
    database: Database, settings: Settings, caller: Caller | None, chosen: RunFilter, limit: int
) -> list[Run]:
    """Return the runs that the early failures would have been, newest first."""
    found = []
    with database.read() as session:
        for agent, name in count(session, caller, chosen):
            where = _matching(caller, chosen).equal(agent_id=agent, name=name)
            sql = f"SELECT started_ms, trace_ref FROM koji_early_failures WHERE {where}"
            found += session.run(f"{sql} ORDER BY 1 DESC LIMIT ?", *where.values, limit)
    refs = [ref for _, ref in sorted(found, reverse=True)[:limit]]
    failures = []
    for first in range(0, len(refs), _TRACES_A_READ):
        with database.read() as session:
            traces = load_sound(session, refs[first : first + _TRACES_A_READ])
        failures += [core.early_failure(spans, settings) for spans in traces.values()]
    return sorted(filter(None, failures), key=lambda run: -run.start_ms)


def _matching(caller: Caller | None, chosen: RunFilter) -> Conditions:
    where = visible_to(caller).equal(agent_id=chosen.agent_id, version=chosen.version)
    return where.add("started_ms >= ?", chosen.since_ms).add("started_ms < ?", chosen.until_ms)


def _entries(session: Session, caller: Caller | None, agent: str) -> set[Entry]:
    where = visible_to(narrowed(session, caller))
    where.equal(agent_id=agent) if agent else where.add("agent_id IS NULL")
    names = session.run(
        f"SELECT DISTINCT name FROM (SELECT name FROM koji_runs INDEXED BY koji_runs_agent"
        f" WHERE {where} ORDER BY started_ms DESC LIMIT {_RUNS_NAMED}) newest",
        *where.values,
    )
    return {entry_of(agent, name) for (name,) in names}
