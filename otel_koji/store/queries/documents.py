"""Choosing and counting finished runs by TraceLLM's labels, through their profiles."""

import re
from dataclasses import dataclass

from otel_koji.formats.details import run_uuid
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries.call_lists import add_model
from otel_koji.store.queries.selection import Conditions, visible_to
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.store.state import aliases

_FEW = 5000  # cheaper to fetch and sort than to meet by walking back in time
_FINISHED = "duration_ms IS NOT NULL"
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True)
class DocumentFilter:
    """TraceLLM's filters. Ranges include both ends."""

    status: str | None = None
    model: str | None = None
    project: str | None = None
    environment: str | None = None
    slow: int | None = None
    retried: int | None = None
    latency_min: int | None = None
    latency_max: int | None = None
    token_min: int | None = None
    token_max: int | None = None


class Documents:
    def __init__(self, database: Database) -> None:
        self._database = database

    def newest(
        self, caller: Caller, chosen: DocumentFilter, limit: int
    ) -> tuple[int, list[RunRow]]:
        """Return how many runs match, and the newest of them."""
        with self._database.read() as session:
            total = _total(session, caller, chosen)
            return total, _newest(session, caller, chosen, total, limit) if total else []

    def total(self, caller: Caller, chosen: DocumentFilter) -> int:
        with self._database.read() as session:
            return _total(session, caller, chosen)

    def retries(self, caller: Caller) -> int:
        where = _profiles(caller, DocumentFilter())
        sql = f"SELECT sum(retries) FROM koji_profiles WHERE {where}"
        with self._database.read() as session:
            return int(session.value(sql, *where.values) or 0)

    def breakdown(self, caller: Caller, label: str) -> dict[str, int]:
        """Return the number of runs for each value of a label, most first."""
        where = _profiles(caller, DocumentFilter())
        sql = f"SELECT {label}, sum(runs) FROM koji_profiles WHERE {where} GROUP BY 1"
        with self._database.read() as session:
            return {k: int(n) for k, n in session.run(f"{sql} ORDER BY 2 DESC, 1", *where.values)}

    def run_id_behind(self, caller: Caller, name: str) -> str | None:
        """Return the id of the run whose document has, or once had, this UUID."""
        if not _UUID.fullmatch(uuid := name.lower()):
            return None
        short_id = f"trc_{uuid[:8]}"
        where = visible_to(caller)
        where.add("koji_trace_id BETWEEN ? AND ?", short_id, short_id + "f" * 8)
        sql = f"SELECT {RUN_COLUMNS} FROM koji_runs INDEXED BY koji_runs_short_id WHERE {where}"
        with self._database.read() as session:
            rows = session.run(sql, *where.values)
        for row in map(RunRow._make, rows):
            if run_uuid(row.otel_trace_id, row.root_id, row.koji_trace_id) == uuid:
                return row.run_id
        with self._database.read() as session:
            return aliases.target_of(session, caller.tenant, uuid)


def _newest(
    session: Session, caller: Caller, chosen: DocumentFilter, total: int, limit: int
) -> list[RunRow]:
    index, where = _matches(caller, chosen)
    started = "started_ms"
    if index != "profile" and total >= _FEW:
        index = "time"
    elif index != "profile":
        started += " + 0"  # so that Postgres does not walk back in time past all the others
    elif session.dialect == "postgres":  # which may then walk the tenant's runs in order
        where.equal(tenant=caller.tenant)
    rows = session.run(
        f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE id IN (SELECT id FROM koji_runs"
        f" INDEXED BY koji_runs_{index} WHERE {where} ORDER BY {started} DESC, id DESC LIMIT ?)"
        " ORDER BY started_ms DESC, id DESC",
        *where.values,
        limit,
    )
    return [RunRow(*row) for row in rows]


def _total(session: Session, caller: Caller, chosen: DocumentFilter) -> int:
    """Count the matches: from the profiles, or for a range from the entries of an index."""
    labels = _profiles(caller, chosen)
    sql = f"SELECT sum(runs) FROM koji_profiles WHERE {labels}"
    labelled = int(session.value(sql, *labels.values) or 0)
    if not (ranges := _ranges(chosen)) or not labelled:
        return labelled
    index, where = _matches(caller, chosen)
    runs = f"FROM koji_runs INDEXED BY koji_runs_{index} WHERE"
    if index != "profile" and len({column for column, _, _ in ranges}) == 1:
        # A range that holds nearly all is counted by those that it leaves out.
        few, outside = labelled // 10 + 1, 0
        for column, comparison, bound in ranges:
            beyond = f"{column} {'<' if comparison == '>=' else '>'} ?"
            probe = f"SELECT 1 {runs} tenant = ? AND {_FINISHED} AND {beyond} LIMIT {few - outside}"
            outside += session.value(f"SELECT count(*) FROM ({probe}) p", caller.tenant, bound)
        if outside < few:
            return max(labelled - outside, 0)
    return int(session.value(f"SELECT count(*) {runs} {where}", *where.values))


def _ranges(chosen: DocumentFilter) -> list[tuple[str, str, int]]:
    ends = (
        ("duration_ms", ">=", chosen.latency_min),
        ("duration_ms", "<=", chosen.latency_max),
        ("token_count", ">=", chosen.token_min),
        ("token_count", "<=", chosen.token_max),
    )
    return [(column, comparison, bound) for column, comparison, bound in ends if bound is not None]


def _matches(caller: Caller, chosen: DocumentFilter) -> tuple[str, Conditions]:
    """Return the index to count by, and the conditions on a run."""
    labels, ranges = _profiles(caller, chosen), _ranges(chosen)
    where = Conditions()
    for column, comparison, bound in ranges:
        where.add(f"{column} {comparison} ?", bound)
    if ranges and labels.values == [caller.tenant]:
        index = "tokens" if ranges[-1][0] == "token_count" else "duration"
        return index, where.equal(tenant=caller.tenant).add(_FINISHED)
    profiles = f"profile IN (SELECT id FROM koji_profiles WHERE {labels})"
    return "profile", where.add(profiles, *labels.values)


def _profiles(caller: Caller, chosen: DocumentFilter) -> Conditions:
    where = visible_to(caller).add("status <> 'running'")
    where.equal(status=chosen.status, project=chosen.project, environment=chosen.environment)
    where.equal(slow=chosen.slow, retried=chosen.retried)
    if chosen.model is not None:
        add_model(where, chosen.model, with_provider=False)
    return where
