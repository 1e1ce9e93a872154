"""Choosing runs: who may see them, filters, paging, and look-up by id."""

import re
from dataclasses import dataclass
from typing import Any, Self

import msgspec

from otel_koji.enrich.cost import DATE_SUFFIX
from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow

# Fewer matches than this are cheaper to fetch and sort than to meet by walking back in time.
_FEW = 3000
_CURSOR = re.compile(r"(\d{1,18})-(\d{1,18})", re.ASCII)


class Conditions:
    """A WHERE clause and its values."""

    def __init__(self) -> None:
        self._parts: list[str] = []
        self.values: list[Any] = []

    def add(self, sql: str, *values: Any) -> Self:
        """Add a condition, unless one of its values is None."""
        if None not in values:
            self._parts.append(sql)
            self.values += values
        return self

    def equal(self, **columns: Any) -> Self:
        for column, value in columns.items():
            self.add(f"{column} = ?", value)
        return self

    def __str__(self) -> str:
        return " AND ".join(self._parts) or "1 = 1"


def visible_to(caller: Caller | None) -> Conditions:
    """None is the operator at the command line, who sees every tenant."""
    where = Conditions()
    return where.equal(tenant=caller.tenant, app=caller.app or None) if caller else where


@dataclass(frozen=True)
class RunFilter:
    agent_id: str | None = None
    since_ms: int | None = None  # of the run's start, inclusive
    until_ms: int | None = None  # exclusive
    status: str | None = None
    model: str | None = None  # asked for or answering, with or without its date
    min_latency_ms: int | None = None
    version: str | None = None
    id: str | None = None  # a trc_ id, an OTel trace id, a run id or a request id


def matching(session: Session, caller: Caller | None, chosen: RunFilter) -> Conditions:
    where = visible_to(caller)
    where.equal(agent_id=chosen.agent_id, status=chosen.status, version=chosen.version)
    if chosen.status not in (None, "complete"):
        where.add("status <> 'complete'")  # lets the partial index be used
    where.add("started_ms >= ?", chosen.since_ms).add("started_ms < ?", chosen.until_ms)
    where.add("duration_ms >= ?", chosen.min_latency_ms)
    if chosen.model is not None:
        sets = _model_sets(session, caller, chosen.model)
        where.equal(model_set=sets[0]) if len(sets) == 1 else where.add("model_set IN ?", sets)
    if chosen.id is not None:
        where.add("id IN ?", _ids_named(session, caller, chosen.id))
    return where


def page(
    session: Session, caller: Caller | None, chosen: RunFilter, limit: int, cursor: str | None
) -> tuple[list[RunRow], str | None]:
    """Newest first, and the cursor of the next page if there is one."""
    where = matching(session, caller, chosen)
    if cursor is not None:
        if not (place := _CURSOR.fullmatch(cursor)):
            raise BadInput("cursor must be a next_cursor from an earlier page")
        started_ms, row_id = map(int, place.groups())
        where.add("started_ms <= ? AND (started_ms < ? OR id < ?)", started_ms, started_ms, row_id)
    newest_first = "ORDER BY started_ms DESC, id DESC"
    index = _best_index(session, caller, chosen)
    rows = session.run(
        f"SELECT id, {RUN_COLUMNS} FROM koji_runs WHERE id IN"
        f" (SELECT id FROM koji_runs {index} WHERE {where} {newest_first} LIMIT ?) {newest_first}",
        *where.values,
        limit + 1,
    )
    runs = [RunRow(*row[1:]) for row in rows[:limit]]
    return runs, f"{runs[-1].started_ms}-{rows[limit - 1][0]}" if len(rows) > limit else None


def _best_index(session: Session, caller: Caller | None, chosen: RunFilter) -> str:
    """SQLite keeps no statistics on values, so it cannot tell a rare filter from a common one."""
    if chosen.id is not None:
        return "NOT INDEXED"  # by the primary key
    if caller is None:
        return ""
    # Of equally common ones the first wins, so the likeliest to be selective come first.
    candidates = {
        "status": RunFilter(status=None if chosen.status == "complete" else chosen.status),
        "agent": RunFilter(agent_id=chosen.agent_id),
        "model": RunFilter(model=chosen.model),
        "version": RunFilter(version=chosen.version),
        "duration": RunFilter(min_latency_ms=chosen.min_latency_ms),
    }
    matches = {"time": _FEW}
    for index, alone in candidates.items():
        if alone != RunFilter():
            where = matching(session, Caller(caller.tenant), alone)
            found = session.value(
                f"SELECT count(*) FROM (SELECT 1 FROM koji_runs INDEXED BY koji_runs_{index}"
                f" WHERE {where} LIMIT {_FEW}) probe",
                *where.values,
            )
            # All but the duration's are in time order, so they beat a plain walk even when common.
            matches[index] = found if index == "duration" else found - 1
    return f"INDEXED BY koji_runs_{min(matches, key=matches.__getitem__)}"


def _model_sets(session: Session, caller: Caller | None, model: str) -> list[str]:
    """The combinations of models that include this one. There are few; hop between them."""
    where = Conditions().equal(tenant=caller and caller.tenant)
    following = f"SELECT min(model_set) FROM koji_runs WHERE {where} AND model_set >"
    sets = session.run(
        f"WITH RECURSIVE hops(found) AS (SELECT ({following} '') UNION ALL"
        f" SELECT ({following} hops.found) FROM hops WHERE found IS NOT NULL)"
        " SELECT found FROM hops WHERE found IS NOT NULL",
        *where.values * 2,
    )
    wanted = {model, model.partition("/")[2]}
    return [
        found
        for (found,) in sets
        if any({name, DATE_SUFFIX.sub("", name)} & wanted for name in msgspec.json.decode(found))
    ]


def _ids_named(session: Session, caller: Caller | None, name: str) -> list[int]:
    name = name.strip()
    lowered = name.lower()
    owner = Conditions().equal(tenant=caller and caller.tenant)
    # A run's id is its OTel trace id followed by its root's span id.
    in_trace = Conditions()
    if root_id := lowered[32:]:
        in_trace.equal(root_id="" if root_id == "0" * 16 else root_id)
    traces = "SELECT id FROM koji_traces WHERE otel_trace_id = ?"
    rows = session.run(
        "SELECT id FROM koji_runs INDEXED BY koji_runs_short_id"
        f" WHERE koji_trace_id = ? AND {owner}"
        f" UNION SELECT id FROM koji_runs INDEXED BY koji_runs_request"
        f" WHERE request_id = ? AND {owner}"
        f" UNION SELECT id FROM koji_runs INDEXED BY koji_runs_trace"
        f" WHERE trace_ref IN ({traces}) AND {in_trace}",
        *(lowered, *owner.values, name, *owner.values, lowered[:32], *in_trace.values),
    )
    return [row_id for (row_id,) in rows]
