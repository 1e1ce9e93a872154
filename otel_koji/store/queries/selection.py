"""Choosing runs: who may see them, filters, and look-up by id."""

from dataclasses import dataclass
from typing import Any, Self

from otel_koji.errors import BadInput
from otel_koji.runs.doubts import DOUBTS
from otel_koji.runs.model import Caller
from otel_koji.runs.names import general_name
from otel_koji.spans.values import dump_json
from otel_koji.store.engines.database import Session
from otel_koji.store.records.digests import StoredPlace
from otel_koji.store.records.model_sets import sets_with
from otel_koji.store.records.terms import TIME
from otel_koji.store.state import aliases

# A run's own latest score; failing that, the lowest of its calls'.
_SCORE = """coalesce(
    (SELECT score FROM koji_scores s WHERE s.tenant = koji_runs.tenant
        AND s.app IN ('', koji_runs.app) AND target IN (
            otel_trace_id || substr(root_id || '0000000000000000', 1, 16),
            otel_trace_id, koji_trace_id)
        ORDER BY scored_ms DESC LIMIT 1),
    (SELECT min(score) FROM koji_calls c CROSS JOIN koji_scores s
        WHERE c.trace_ref = koji_runs.trace_ref AND c.root_id = koji_runs.root_id
        AND s.tenant = c.tenant AND s.app IN ('', c.app) AND target = 'call:' || c.uid))"""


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

    def copy(self) -> "Conditions":
        return Conditions().add(str(self), *self.values)

    def __str__(self) -> str:
        return " AND ".join(self._parts) or "1 = 1"


def visible_to(caller: Caller | None) -> Conditions:
    """Return conditions for the rows that a caller may see. None, the command line, sees all."""
    where = Conditions()
    return where.equal(tenant=caller.tenant, app=caller.app or None) if caller else where


def narrowed(session: Session, caller: Caller | None) -> Caller | None:
    """Return the store's only tenant in place of None, since each index begins with the tenant."""
    if caller is not None:
        return caller
    ends = "SELECT (SELECT min(tenant) FROM koji_runs), (SELECT max(tenant) FROM koji_runs)"
    first, last = session.run(ends)[0]
    return Caller(first) if first is not None and first == last else None


@dataclass(frozen=True)
class RunFilter:
    """The conditions that a run must meet to be listed. None sets no condition."""

    agent_id: str | None = None
    since_ms: int | None = None  # of the run's start, inclusive
    until_ms: int | None = None  # exclusive
    status: str | None = None
    model: str | None = None  # asked for or answering, with or without its date
    min_latency_ms: int | None = None
    version: str | None = None
    id: str | None = None  # a trc_ id, an OTel trace id, a run id or a request id
    session_id: str | None = None
    user_id: str | None = None
    min_cost_usd: float | None = None
    min_score: float | None = None
    max_score: float | None = None
    error: str | None = None  # the id of a group of errors
    # The search index answers the rest.
    stage: str | None = None  # or any other place; its ids and counters are ignored
    stage_status: str | None = None
    stage_min_ms: int | None = None
    has_pii: bool | None = None
    pii: str | None = None  # a kind
    has_doubts: bool | None = None
    doubt: str | None = None  # a code
    labels: tuple[tuple[str, str], ...] = ()
    q: str | None = None

    def __post_init__(self) -> None:
        if self.stage is None and (self.stage_status or self.stage_min_ms is not None):
            raise BadInput("a stage's status or minimum time needs the stage's name too")
        if self.doubt is not None and self.doubt not in DOUBTS:
            raise BadInput(f"doubt must be one of {', '.join(sorted(DOUBTS))}")


def matching(session: Session, caller: Caller | None, chosen: RunFilter) -> Conditions:
    """Return the filters as conditions on koji_runs, but for those that `search.Search` answers."""
    where = visible_to(caller)
    where.equal(session_id=chosen.session_id, user_id=chosen.user_id, error_key=chosen.error)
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
    where.add("cost_usd >= ?", chosen.min_cost_usd)
    for column, wanted in (("pii", chosen.has_pii), ("doubts", chosen.has_doubts)):
        if wanted is False:
            where.add(f"{column} = '[]'")
    for key, value in chosen.labels:  # far cheaper than asking the search index about one row
        where.add("replace(labels, ?, '') <> labels", dump_json({key: value})[1:-1].decode())
    if chosen.stage is not None:
        at_least = f"{stage_measure(session, TIME)} >= ?"
        where.add(at_least, general_name(chosen.stage), chosen.stage_min_ms)
    if scores := score_range(chosen):
        where.add(f"{_SCORE} BETWEEN ? AND ?", *scores)
    return where


def score_range(chosen: RunFilter) -> tuple[float, float] | None:
    if chosen.min_score is None and chosen.max_score is None:
        return None
    return chosen.min_score or 0.0, 1.0 if chosen.max_score is None else chosen.max_score


def stage_measure(session: Session, measure: str) -> str:
    """Return SQL for a stage's longest time, or its cost, in a run. Its `?` is the stage's name."""
    at = StoredPlace.__struct_fields__.index("longest_ms" if measure == TIME else "cost_usd")
    if session.dialect == "postgres":
        return (
            f"(SELECT max((p ->> {at})::float8) FROM jsonb_array_elements(places::jsonb) p"
            " WHERE p ->> 0 = ?)"
        )
    return (
        f"(SELECT max(json_extract(p.value, '$[{at}]')) FROM json_each(places) p"
        " WHERE json_extract(p.value, '$[0]') = ?)"
    )


def _model_sets(session: Session, caller: Caller | None, model: str) -> list[str]:
    """Return the runs' distinct `model_set` values that include `model`, one index seek each."""
    where = Conditions().equal(tenant=caller and caller.tenant)
    following = f"SELECT min(model_set) FROM koji_runs WHERE {where} AND model_set >"
    sets = session.run(
        f"WITH RECURSIVE hops(found) AS (SELECT ({following} '') UNION ALL"
        f" SELECT ({following} hops.found) FROM hops WHERE found IS NOT NULL)"
        " SELECT found FROM hops WHERE found IS NOT NULL",
        *where.values * 2,
    )
    return sets_with(model, [found for (found,) in sets])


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
    tenant = caller.tenant if caller else None
    if not rows and (now := aliases.target_of(session, tenant, lowered)):
        return _ids_named(session, caller, now)  # a late span or new rules gave the run another id
    return [row_id for (row_id,) in rows]
