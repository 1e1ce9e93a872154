"""Choosing calls: filters, paging and look-up. Only the page asked for is read from its spans."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

from otel_koji.formats.kaizen import NAMELESS_TASK
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import Conditions, RunFilter, matching, visible_to
from otel_koji.store.records import reading
from otel_koji.store.records.rows import first_uid
from otel_koji.store.state import aliases
from otel_koji.store.state.marks import Chosen

CallKey = tuple[int, str]  # a call's trace, and its uid

# The calls of fewer runs than this are cheaper to fetch and sort than to meet by walking back.
_FEW_RUNS = 3000
_MAX_WALKS = 200
_BY_START = "started_ms DESC, uid DESC"  # the order of the uids, which begin with the start
_TRAITS = (  # as the index koji_calls_traits spells it
    "(substr(kind, 1, 1) || substr(coalesce(finish_reason, '-'), 1, 1)"
    " || CASE WHEN cache_read_tokens > 0 THEN 'y' WHEN cache_read_tokens = 0 THEN 'n' ELSE '-' END"
    " || coalesce(provider, '') || '|' || app)"
)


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


def keys(
    session: Session, caller: Caller, chosen: CallFilter, limit: int, offset: int = 0
) -> list[CallKey]:
    """Return the chosen calls' keys, newest first. A call is also found by a former uid."""
    found = _keys(session, caller, chosen, limit, offset)
    if not found and chosen.uid and (uid := aliases.target_of(session, caller.tenant, chosen.uid)):
        return _keys(session, caller, replace(chosen, uid=uid), limit, offset)
    return found


def _keys(
    session: Session, caller: Caller, chosen: CallFilter, limit: int, offset: int
) -> list[CallKey]:
    where = _conditions(session, caller, chosen)
    index, order, walks = "koji_calls_uid", "uid DESC", [where]
    if chosen.uid is not None or chosen.episode_id is not None:
        index = index if chosen.episode_id is None else "koji_calls_episode"
    elif (runs := _few_runs(session, caller, chosen)) is not None:
        where.add(f"trace_ref IN (SELECT trace_ref {runs[0]})", *runs[1])
        # By the primary key; ordered by an expression, so that no planner walks the uids instead.
        index, order = "sqlite_autoindex_koji_calls_1", "uid || '' DESC"
    elif chosen.user_id is not None and _calls_name_their_users(session):
        index, order = "koji_calls_user", _BY_START
    elif (traits := _traits(session, caller, chosen)) is not None:
        index, order = "koji_calls_traits", _BY_START
        walks = [where.copy().add(f"{_TRAITS} = ?", found) for found in traits]
    found = [
        key
        for walk in walks
        for key in session.run(
            f"SELECT trace_ref, uid FROM koji_calls c INDEXED BY {index} WHERE {walk}"
            f" ORDER BY {order} LIMIT ? OFFSET ?",
            *walk.values,
            *((limit, offset) if len(walks) == 1 else (limit + offset, 0)),
        )
    ]
    if len(walks) == 1:
        return found
    return sorted(found, key=itemgetter(1), reverse=True)[offset : offset + limit]


def _calls_name_their_users(session: Session) -> bool:
    """Whether no row of schema version 1 is left, whose calls lack their user.

    A row that is derived again gets a new id, so it is enough to look at the lowest.
    """
    return bool(session.value("SELECT places IS NOT NULL FROM koji_runs ORDER BY id LIMIT 1"))


def _traits(session: Session, caller: Caller, chosen: CallFilter) -> list[str] | None:
    """Return the stored combinations of traits that may match, or None if all do."""
    letters = chosen.kind, chosen.finish_reason, {True: "y", False: "n", None: ""}[chosen.cache_hit]
    if not (any(letters) or chosen.provider or caller.app):
        return None
    following = (
        f"SELECT {_TRAITS} FROM koji_calls INDEXED BY koji_calls_traits"
        f" WHERE tenant = ? AND {_TRAITS} > {{}} ORDER BY 1 LIMIT 1"
    )
    every = session.run(
        f"WITH RECURSIVE hops(found) AS (SELECT ({following.format('?')}) UNION ALL"
        f" SELECT ({following.format('hops.found')}) FROM hops WHERE found IS NOT NULL)"
        " SELECT found FROM hops WHERE found IS NOT NULL",
        *(caller.tenant, "", caller.tenant),
    )
    matches = [
        found
        for (found,) in every
        if all(not asked or asked[0] == has for asked, has in zip(letters, found, strict=False))
        and (not chosen.provider or found[3:].startswith(chosen.provider + "|"))
        and (not caller.app or found.endswith("|" + caller.app))
    ]
    return None if len(matches) == len(every) or len(matches) > _MAX_WALKS else matches


def load(session: Session, wanted: Sequence[CallKey], settings: Settings) -> list[Chosen]:
    traces = reading.load_traces(session, sorted({ref for ref, _ in wanted}), settings)
    found = {
        (ref, call.uid): (run, call)
        for ref, trace in traces.items()
        for run in trace.runs.values()
        for call in run.calls
    }
    # A row that has yet to be derived again may name a call by a span that no longer counts.
    for ref, uid in set(wanted) - found.keys():
        sql = "SELECT span_id FROM koji_calls WHERE trace_ref = ? AND uid = ?"
        runs = traces[ref].runs.values()
        if heir := aliases.heir(aliases.by_span(runs), session.value(sql, ref, uid)):
            found[ref, uid] = next((run, heir) for run in runs if heir in run.calls)
    return list(dict.fromkeys(found[key] for key in wanted if key in found))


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
    ends = [chosen.before_uid, first_uid(chosen.until_ms)]
    if chosen.agent_id is not None:
        agents = agent_ids(chosen.agent_id)
        where.add("agent_id IN ?", agents)
        # An agent that stopped long ago is found without walking through all that came after.
        sql = "SELECT max(last_call_ms) FROM koji_profiles WHERE tenant = ? AND agent_id IN ?"
        ends.append(first_uid((session.value(sql, caller.tenant, agents) or 0) + 1))
    if end := min(filter(None, ends), default=None):
        where.add("uid < ? AND started_ms <= ?", end, int(end[:12], 16))
    where.add("uid >= ? AND started_ms >= ?", first_uid(chosen.since_ms), chosen.since_ms)
    user_id = chosen.user_id
    if user_id is not None and _calls_name_their_users(session):
        where.equal(user_id=user_id)
        user_id = None
    if chosen.model is not None:
        add_model(where, chosen.model, with_provider=True)
    if chosen.cache_hit is not None:
        where.add(f"cache_read_tokens {'>' if chosen.cache_hit else '='} 0")
    if chosen.run is not None or user_id is not None:
        run = matching(session, caller, RunFilter(id=chosen.run, user_id=user_id))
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
    """Return a FROM clause for the runs that hold every match, if an index shows them to be few."""
    agent_id = None if chosen.agent_id == NAMELESS_TASK else chosen.agent_id
    for index, alone in (
        ("NOT INDEXED", RunFilter(id=chosen.run)),
        ("INDEXED BY koji_runs_user", RunFilter(user_id=chosen.user_id)),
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
