"""Who spent the most: sums by user, session or label over any range of time."""

from collections.abc import Iterator
from typing import Any

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import Conditions, narrowed, visible_to
from otel_koji.store.queries.statistics import Scope, cover, plain_numbers
from otel_koji.store.records.deltas import MINUTE_MS
from otel_koji.store.records.spending import LABEL, LESS_A_COPY, SUMS, widths_of

_COLUMNS = {"user": "user_id", "session": "session_id", "error": "error_key"}
_SUMMED = ", ".join(f"sum({name}) AS {name}" for name in SUMS)
_DEAREST = "cost_usd DESC, prompt_tokens DESC, name DESC"
_FEW_RUNS = 10_000  # summed in about the time that it takes to try a few hundred names
_MAX_TRIED = 4000
_MAX_KEYS = 200

Group = tuple[Any, ...]  # a name, then SUMS


def dearest(
    session: Session,
    scope: Scope,
    dimension: str,
    limit: int,
    name: str | None,
    user_id: str | None,
) -> list[Row]:
    """Those that cost the same are in the order of their prompt tokens."""
    if dimension not in ("user", "session") and not dimension.startswith(LABEL):
        raise BadInput(f"{dimension[:100]!r} is none of user, session and {LABEL}KEY")
    sums = Sums(session, scope, dimension, user_id)
    if name is not None or user_id is not None:
        groups = sums.first(_DEAREST, limit, None if name is None else [name])
    else:
        groups = _dearest(session, sums, limit)
    return [figures(group) for group in groups]


def _dearest(session: Session, sums: "Sums", limit: int) -> list[Group]:
    """Nobody spent more in the range than in all time, so try the all-time dearest first."""
    if sums.is_of_everything or sums.dimension.startswith(LABEL) or sums.is_of_few_runs():
        return sums.first(_DEAREST, limit)
    since, until = sums.scope.bounds
    where = sums.spenders().add("first_ms < ? AND last_ms >= ?", until, since)
    in_turn = (
        f"SELECT name, {', '.join(SUMS)} FROM koji_spenders INDEXED BY koji_spenders_cost"
        f" WHERE {where} ORDER BY {_DEAREST} LIMIT ? OFFSET ?"
    )
    best: list[Group] = []
    tried = 0
    while tried < _MAX_TRIED:
        batch = max(limit, tried)
        bounds = session.run(in_turn, *where.values, batch + 1, tried)
        best += sums.first(_DEAREST, limit, [bound[0] for bound in bounds[:batch]])
        best = sorted(best, key=_rank, reverse=True)[:limit]
        if len(bounds) <= batch or (len(best) == limit and _rank(best[-1]) >= _rank(bounds[-1])):
            return best
        tried += batch
        if sums.scope.agent_id is not None and tried == 2 * limit:
            # One agent of many has so small a share that going on would settle nothing.
            last = session.run(in_turn, *where.values, 1, _MAX_TRIED)
            if last and (len(best) < limit or _rank(best[-1]) < _rank(last[0])):
                break
    return sums.first(_DEAREST, limit)


def _rank(group: Group) -> tuple[float, int]:
    sums = dict(zip(SUMS, group[1:], strict=True))
    return round(sums["cost_usd"], 10), sums["prompt_tokens"]


def figures(group: Group) -> Row:
    sums = dict(zip(SUMS, plain_numbers(group[1:]), strict=True))
    priced = sums.pop("priced")
    return {
        "name": group[0],
        **sums,
        "total_ms": round(sums["total_ms"]),
        "total_tokens": sums["prompt_tokens"] + sums["completion_tokens"],
        "cost_usd": max(round(sums["cost_usd"], 10), 0.0) if priced else None,
        "cost_partial": sums["partial"] > 0,
    }


NOBODY = figures(("", *[0] * len(SUMS)))


class Sums:
    """Whole days and hours come from the stored sums; the rest, from the runs themselves."""

    def __init__(
        self, session: Session, scope: Scope, dimension: str, user_id: str | None = None
    ) -> None:
        self._session, self.dimension, self._user_id = session, dimension, user_id
        caller = self._caller = scope.caller or Caller()
        first, last = session.run(
            "SELECT (SELECT min(started_ms) FROM koji_runs WHERE tenant = ?),"
            " (SELECT max(started_ms) FROM koji_runs WHERE tenant = ?)",
            *[caller.tenant] * 2,
        )[0]
        # An end that no run lies beyond need not cut a day in two.
        since, until = scope.bounds
        self.scope = Scope(
            caller,
            None if first is None or since <= first else since,
            None if last is None or until > last else until,
            scope.agent_id,
        )
        self._extent = (first or 0) // MINUTE_MS, (last or 0) // MINUTE_MS + 1
        self.is_of_everything = self.scope == Scope(caller) and not caller.app and user_id is None

    def spenders(self) -> Conditions:
        return Conditions().equal(tenant=self._caller.tenant, dimension=self.dimension)

    def is_of_few_runs(self) -> bool:
        where = Conditions().equal(tenant=self._caller.tenant, agent_id=self.scope.agent_id)
        where.add("started_ms >= ? AND started_ms < ?", *self.scope.bounds)
        sql = f"SELECT 1 FROM koji_runs {self._by_time()} WHERE {where} LIMIT 1 OFFSET {_FEW_RUNS}"
        return not self._session.run(sql, *where.values)

    def first(self, order: str, limit: int, names: list[str] | None = None) -> list[Group]:
        if self.is_of_everything:
            where = self.spenders().add("name IN ?", names)
            sql = f"SELECT name, {', '.join(SUMS)} FROM koji_spenders WHERE {where}"
            return self._session.run(f"{sql} ORDER BY {order} LIMIT ?", *where.values, limit)
        pieces = list(self._pieces(names))
        if not pieces:
            return []
        return self._session.run(
            f"SELECT * FROM (SELECT name, {_SUMMED}"
            f" FROM ({' UNION ALL '.join(map(str, pieces))}) pieces GROUP BY name) summed"
            f" WHERE runs > 0 ORDER BY {order} LIMIT ?",
            *(value for piece in pieces for value in piece.values),
            limit,
        )

    def _pieces(self, names: list[str] | None) -> Iterator[Conditions]:
        since, until = self.scope.bounds
        widths = list(widths_of(self.dimension)) if self._user_id is None else []
        narrowest = widths[-1] * MINUTE_MS if widths else 1
        low, high = -(-since // narrowest) * narrowest, until // narrowest * narrowest
        if not widths or low >= high:
            yield from self._of_runs(since, until, names)
            return
        for width, start, end in cover(low // MINUTE_MS, high // MINUTE_MS, widths):
            where = visible_to(self._caller).equal(dimension=self.dimension, width=width)
            where.equal(agent_id=self.scope.agent_id).add("name IN ?", names)
            start, end = max(start, self._extent[0] // width * width), min(end, self._extent[1])
            if names is None or end - start > 1000 * width:
                where.add("start >= ? AND start < ?", start, end)
            else:  # listed, so that each name is looked up in each period
                where.add("start IN ?", list(range(start, end, width)))
            sql = f"SELECT name, {', '.join(SUMS)} FROM koji_spending WHERE {where}"
            yield Conditions().add(sql, *where.values)
        for edge in ((since, low), (high, until)):
            if edge[0] < edge[1]:
                yield from self._of_runs(*edge, names)

    def _of_runs(self, since: int, until: int, names: list[str] | None) -> Iterator[Conditions]:
        name, index = self._name(), self._by_time()
        where = Conditions().add("r.tenant = ?", self._caller.tenant)
        where.add("r.app = ?", self._caller.app or None).add("r.agent_id = ?", self.scope.agent_id)
        where.add("r.user_id = ?", self._user_id).add("places IS NOT NULL")
        where.add("r.started_ms >= ? AND r.started_ms < ?", since, until)
        if names is None:
            where.add(f"{name} IS NOT NULL", *name.values)
        else:
            where.add(f"{name} IN ?", *name.values, names)
        if names is not None and self.dimension in _COLUMNS:
            index = f"INDEXED BY koji_runs_{self.dimension}"
        elif self._user_id is not None:
            index = "INDEXED BY koji_runs_user"
        sums = ", ".join(f"{sql} AS {column}" for column, sql in SUMS.items())
        yield Conditions().add(
            f"SELECT {name} AS name, {sums} FROM koji_runs r {index} WHERE {where}",
            *(*name.values, *where.values),
        )
        yield Conditions().add(
            f"SELECT {name}, {', '.join(LESS_A_COPY.values())} FROM koji_calls c"
            " INDEXED BY koji_calls_duplicate CROSS JOIN koji_runs r INDEXED BY koji_runs_trace"
            " WHERE c.duplicate = 1 AND c.tenant = ? AND run_started_ms >= ? AND run_started_ms < ?"
            f" AND r.trace_ref = c.trace_ref AND r.root_id = c.root_id AND {where}",
            *(*name.values, self._caller.tenant, since, until, *where.values),
        )

    def _by_time(self) -> str:
        return f"INDEXED BY koji_runs_{'time' if self.scope.agent_id is None else 'agent'}"

    def _name(self) -> Conditions:
        """SQL for the name that a run is summed under."""
        if self.dimension in _COLUMNS:
            return Conditions().add(f"r.{_COLUMNS[self.dimension]}")
        postgres = "(labels::jsonb ->> CAST(? AS text))"
        sqlite = "(SELECT value FROM json_each(labels) WHERE key = ?)"
        sql = postgres if self._session.dialect == "postgres" else sqlite
        return Conditions().add(sql, self.dimension.removeprefix(LABEL))


def label_keys(session: Session, caller: Caller | None) -> list[str]:
    """There are few dimensions; hop between them."""
    caller = narrowed(session, caller)
    owner = Conditions().equal(tenant=caller and caller.tenant)
    following = f"SELECT min(dimension) FROM koji_spenders WHERE {owner} AND dimension >"
    where = visible_to(caller).add("dimension = found")
    rows = session.run(
        f"WITH RECURSIVE hops(found) AS (SELECT ({following} '') UNION ALL"
        f" SELECT ({following} hops.found) FROM hops WHERE found IS NOT NULL)"
        f" SELECT found FROM hops WHERE substr(found, 1, {len(LABEL)}) = '{LABEL}'"
        f" AND (SELECT 1 FROM koji_spending WHERE {where} LIMIT 1) = 1 LIMIT {_MAX_KEYS}",
        *(*owner.values * 2, *where.values),
    )
    return sorted(dimension.removeprefix(LABEL) for (dimension,) in rows)
