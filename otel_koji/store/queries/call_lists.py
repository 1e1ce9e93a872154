"""Choosing calls: filters, paging and look-up. Only the page asked for is read from its spans."""

from collections.abc import Sequence
from dataclasses import dataclass

from otel_koji.formats.kaizen import NAMELESS_TASK
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import Conditions, RunFilter, matching, visible_to
from otel_koji.store.records import reading
from otel_koji.store.state.marks import Chosen

Place = tuple[int, str]  # a call's trace, and its uid

# The calls of fewer runs than this are cheaper to fetch and sort than to meet by walking back.
_FEW_RUNS = 3000
_LAST_MS = 2**48 - 1


@dataclass(frozen=True)
class CallFilter:
    uid: str | None = None
    agent_id: str | None = None
    run: str | None = None  # any id of a run
    user_id: str | None = None
    model: str | None = None  # with or without its provider and its date
    provider: str | None = None
    kind: str | None = None
    finish_reason: str | None = None
    episode_id: str | None = None
    cache_hit: bool | None = None
    since_ms: int | None = None  # of the call's start, inclusive
    until_ms: int | None = None  # exclusive
    before_uid: str | None = None
    include_deleted: bool = True


def places(
    session: Session, caller: Caller, chosen: CallFilter, limit: int, offset: int = 0
) -> list[Place]:
    """Newest first."""
    where = _conditions(session, caller, chosen)
    index, order = "koji_calls_uid", "uid"
    if chosen.episode_id is not None:
        index = "koji_calls_episode"
    elif (runs := _few_runs(session, caller, chosen)) is not None:
        where.add(f"trace_ref IN (SELECT trace_ref {runs[0]})", *runs[1])
        # By the primary key; ordered by an expression, so that no planner walks the uids instead.
        index, order = "sqlite_autoindex_koji_calls_1", "uid || ''"
    return session.run(
        f"SELECT trace_ref, uid FROM koji_calls c INDEXED BY {index} WHERE {where}"
        f" ORDER BY {order} DESC LIMIT ? OFFSET ?",
        *where.values,
        limit,
        offset,
    )


def load(session: Session, wanted: Sequence[Place], settings: Settings) -> list[Chosen]:
    traces = reading.load_traces(session, sorted({ref for ref, _ in wanted}), settings)
    found = {
        (ref, call.uid): (run, call)
        for ref, trace in traces.items()
        for run in trace.runs.values()
        for call in run.calls
    }
    # One may be missing from a large trace whose rows have not caught up with its spans.
    return [found[place] for place in wanted if place in found]


def add_model(where: Conditions, model: str, *, with_provider: bool) -> None:
    """Match the column `model` with or without its date, and ignore or check a provider."""
    provider, _, bare = model.partition("/")
    named = (
        "(substr(model, 1, ?) = ? AND (length(model) = ? OR substr(model, ?) LIKE '-2___-__-__'"
        " OR substr(model, ?) LIKE '-2_______' OR substr(model, ?) LIKE '@2_______'))"
    )

    def values(name: str) -> tuple[int | str, ...]:
        return len(name), name, len(name), *[len(name) + 1] * 3

    if not bare:
        where.add(named, *values(model))
    elif with_provider:
        either = f"({named} OR {named} AND coalesce(provider, 'unknown') = ?)"
        where.add(either, *values(model), *values(bare), provider)
    else:
        where.add(f"({named} OR {named})", *values(model), *values(bare))


def _conditions(session: Session, caller: Caller, chosen: CallFilter) -> Conditions:
    where = visible_to(caller).equal(
        uid=chosen.uid,
        provider=chosen.provider,
        kind=chosen.kind,
        finish_reason=chosen.finish_reason,
        episode_id=chosen.episode_id,
    )
    ends = [chosen.before_uid, _first_uid(chosen.until_ms)]
    if chosen.agent_id is not None:
        agents = agent_ids(chosen.agent_id)
        where.add("agent_id IN ?", agents)
        # An agent that stopped long ago is found without walking through all that came after.
        sql = "SELECT max(last_call_ms) FROM koji_profiles WHERE tenant = ? AND agent_id IN ?"
        ends.append(_first_uid((session.value(sql, caller.tenant, agents) or 0) + 1))
    where.add("uid < ?", min(filter(None, ends), default=None))
    where.add("uid >= ?", _first_uid(chosen.since_ms))
    if chosen.model is not None:
        add_model(where, chosen.model, with_provider=True)
    if chosen.cache_hit is not None:
        where.add(f"cache_read_tokens {'>' if chosen.cache_hit else '='} 0")
    if chosen.run is not None or chosen.user_id is not None:
        run = matching(session, caller, RunFilter(id=chosen.run)).equal(user_id=chosen.user_id)
        where.add(
            "EXISTS (SELECT 1 FROM koji_runs r INDEXED BY koji_runs_trace"
            f" WHERE r.trace_ref = c.trace_ref AND r.root_id = c.root_id AND {run})",
            *run.values,
        )
    if not chosen.include_deleted:
        where.add(
            "NOT EXISTS (SELECT 1 FROM koji_deletions d"
            " WHERE d.tenant = c.tenant AND d.uid = c.uid)"
        )
    return where


def agent_ids(task_name: str) -> list[str]:
    return [task_name, ""] if task_name == NAMELESS_TASK else [task_name]


def _few_runs(
    session: Session, caller: Caller, chosen: CallFilter
) -> tuple[str, list[object]] | None:
    """A FROM clause for runs that hold every match, if an index shows that they are few."""
    agent_id = None if chosen.agent_id == NAMELESS_TASK else chosen.agent_id
    for index, alone in (
        ("NOT INDEXED", RunFilter(id=chosen.run)),
        ("INDEXED BY koji_runs_agent", RunFilter(agent_id=agent_id)),
        ("INDEXED BY koji_runs_model", RunFilter(model=chosen.model)),
    ):
        if alone != RunFilter():
            where = matching(session, Caller(caller.tenant), alone)
            runs = f"FROM koji_runs {index} WHERE {where}"
            probe = f"SELECT count(*) FROM (SELECT 1 {runs} LIMIT {_FEW_RUNS}) probe"
            if session.value(probe, *where.values) < _FEW_RUNS:
                return runs, where.values
    return None


def _first_uid(ms: int | None) -> str | None:
    return None if ms is None else f"{min(max(ms, 0), _LAST_MS):012x}" + "0" * 20
