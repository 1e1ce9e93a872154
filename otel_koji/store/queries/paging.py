"""A page of the chosen runs in some order, and the index that gives it soonest."""

import re
from dataclasses import replace
from typing import Any, Literal, get_args

from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.queries import search
from otel_koji.store.queries.search import FROM_MATCHES, Search
from otel_koji.store.queries.selection import (
    Conditions,
    RunFilter,
    matching,
    narrowed,
    score_range,
    stage_measure,
)
from otel_koji.store.records import terms
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow

_INDEXED = {  # the column, and the index that is in its order
    "newest": ("started_ms", "time"),
    "oldest": ("started_ms", "time"),
    "cost": ("cost_usd", "cost"),
    "latency": ("duration_ms", "duration"),
    "tokens": ("token_count", "tokens"),
}
_OF_A_STAGE = {"stage_time": terms.TIME, "stage_cost": terms.COST}
Sort = Literal["newest", "oldest", "cost", "latency", "tokens", "stage_time", "stage_cost"]
SORTS = get_args(Sort)

# Fewer matches than this are cheaper to fetch and sort than to meet by walking in order.
_FEW = 5000
_CURSOR = re.compile(
    r"(?:([a-z_]+)\.)?(none|\d{1,18}(?:\.\d{1,30})?(?:e-?\d{1,2})?)-(\d{1,18})", re.ASCII
)

Place = tuple[Any, int]  # a row's value in the order, and its id


def page(
    session: Session,
    caller: Caller | None,
    chosen: RunFilter,
    limit: int,
    cursor: str | None,
    sort: str,
) -> tuple[list[RunRow], str | None]:
    """The rows, and the cursor of the next page if there is one.

    A cursor is a place in the order, so runs that arrive meanwhile move nothing.
    """
    if sort not in SORTS:
        raise BadInput(f"sort must be one of {', '.join(SORTS)}")
    if sort in _OF_A_STAGE and chosen.stage is None:
        raise BadInput(f"sort {sort} needs the stage's name too")
    after = None if cursor is None else _place_in(cursor, sort)
    places = _Walk(session, narrowed(session, caller), chosen, sort).places(after, limit + 1)
    ids = [row_id for _, row_id in places[:limit]]
    sql = f"SELECT id, {RUN_COLUMNS} FROM koji_runs NOT INDEXED WHERE id IN ?"
    rows = {row[0]: RunRow(*row[1:]) for row in session.run(sql, ids)}
    following = _cursor_at(places[limit - 1], sort) if len(places) > limit else None
    return [rows[row_id] for row_id in ids], following


def _cursor_at(place: Place, sort: str) -> str:
    value = repr(place[0]).lower().replace("+", "")
    return f"{'' if sort == 'newest' else sort + '.'}{value}-{place[1]}"


def _place_in(cursor: str, sort: str) -> Place:
    found = _CURSOR.fullmatch(cursor)
    by_time = sort in ("newest", "oldest")
    if not found or (found[1] or "newest") != sort or (by_time and not found[2].isdigit()):
        raise BadInput("cursor must be a next_cursor from an earlier page with the same sort")
    value = None if found[2] == "none" else int(found[2]) if found[2].isdigit() else float(found[2])
    return value, int(found[3])


class _Walk:
    def __init__(
        self, session: Session, caller: Caller | None, chosen: RunFilter, sort: str
    ) -> None:
        self._session, self._caller, self._chosen, self._sort = session, caller, chosen, sort
        self._by_time = sort in ("newest", "oldest")
        self._direction = "ASC" if sort == "oldest" else "DESC"
        self._stage = general_name(chosen.stage or "")
        if sort in _OF_A_STAGE:
            self._value = Conditions().add(stage_measure(session, _OF_A_STAGE[sort]), self._stage)
        else:
            self._value = Conditions().add(_INDEXED[sort][0])

    def places(self, after: Place | None, limit: int) -> list[Place]:
        """Runs that have no value come last. By a stage's time or cost, they are left out."""
        session, chosen = self._session, self._chosen
        where = matching(session, self._caller, chosen)
        index, is_few = self._best_index(where)
        found = None
        if search.is_needed(chosen):
            found = search.search_for(session, self._caller, chosen)
            if is_few or (
                self._sort in _INDEXED and not self._by_time and found.count(session, _FEW) == _FEW
            ):
                found.add_to(session, where)
                found = None
        places = []
        if after is None or after[0] is not None:
            valued = self._valued(where, after)
            if found is not None and self._by_time:
                found = self._seconds_needed(found, valued, after, limit)
            elif found is not None and self._sort in _OF_A_STAGE:
                found = self._levels_needed(found, valued, after, limit)
            places = self._first(index, is_few, found, valued, limit)
            after = None
        if len(places) < limit and self._sort in ("cost", "latency"):
            where.add(f"{self._value} IS NULL").add("id < ?", after and after[1])
            places += self._first(index, is_few, found, where, limit - len(places))
        return places

    def _valued(self, where: Conditions, after: Place | None) -> Conditions:
        value, values = self._value, self._value.values
        if after is None:
            return where.copy().add(f"{value} IS NOT NULL", *values)
        beyond = ">" if self._direction == "ASC" else "<"
        return where.copy().add(
            f"{value} {beyond}= ? AND ({value} {beyond} ? OR id {beyond} ?)",
            *(*values, after[0], *values, *after),
        )

    def _first(
        self, index: str, is_few: bool, found: Search | None, where: Conditions, limit: int
    ) -> list[Place]:
        rows = f"FROM koji_runs {index} WHERE {where}"
        if found is not None:
            where = found.conditions(self._session).add(str(where), *where.values)
            rows = f"{FROM_MATCHES} AND {where}"
        # Plus nothing, so that Postgres does not walk an index in order past all the others.
        nudge = " + 0" if found is not None or (is_few and not self._by_time) else ""
        return self._session.run(
            f"SELECT {self._value}{nudge}, id {rows}"
            f" ORDER BY 1 {self._direction}, 2 {self._direction} LIMIT ?",
            *(*self._value.values, *where.values, limit),
        )

    def _seconds_needed(
        self, found: Search, where: Conditions, after: Place | None, limit: int
    ) -> Search:
        """The index is in order to the second. Find the one in which the page ends."""
        forward = self._direction == "ASC"
        if after is not None:
            second = after[0] // 1000
            found = found.within(second) if forward else found.within(0, second)
        both = found.conditions(self._session).add(str(where), *where.values)
        last_ms = self._session.value(
            f"SELECT started_ms {FROM_MATCHES} AND {both}"
            f" ORDER BY koji_search.rowid {self._direction} LIMIT 1 OFFSET ?",
            *(*both.values, limit - 1),
        )
        if last_ms is None:
            return found
        return found.within(0, last_ms // 1000) if forward else found.within(last_ms // 1000)

    def _levels_needed(
        self, found: Search, where: Conditions, after: Place | None, limit: int
    ) -> Search:
        """Halve the stage's levels down to the one in which the page ends."""
        measure = _OF_A_STAGE[self._sort]
        top = terms.LEVELS - 1 if after is None else terms.level_of(measure, after[0])

        def between(low: int, high: int) -> Search:
            return found.and_one_of(terms.tags_between(self._stage, measure, low, high))

        low, size, missing = 0, terms.LEVELS, limit
        while size := size // 2:
            if low + size > top:
                continue
            both = between(low + size, min(low + 2 * size - 1, top)).conditions(self._session)
            both.add(str(where), *where.values)
            sql = f"SELECT count(*) FROM (SELECT 1 {FROM_MATCHES} AND {both} LIMIT ?) probe"
            above = self._session.value(sql, *both.values, missing)
            if above == missing:
                low += size
            elif above:
                missing -= above
            elif missing == limit:
                top = low + size - 1
        return between(low, top)

    def _best_index(self, where: Conditions) -> tuple[str, bool]:
        """A hint, and whether it gives few rows. SQLite cannot tell a rare value from a common."""
        session, chosen = self._session, self._chosen
        if chosen.id is not None or self._add_the_few_scored(where):
            return "NOT INDEXED", True  # by the primary key
        if self._caller is None:
            return "", False
        period = RunFilter(since_ms=chosen.since_ms, until_ms=chosen.until_ms)
        unusual = None if chosen.status == "complete" else chosen.status
        # Of equally common ones the first wins, so the likeliest to be selective come first.
        in_order_of_time = {
            "session": replace(period, session_id=chosen.session_id),
            "user": replace(period, user_id=chosen.user_id),
            "error": replace(period, error=chosen.error),
            "status": replace(period, status=unusual),
            "agent": replace(period, agent_id=chosen.agent_id),
            "model": replace(period, model=chosen.model),
            "version": replace(period, version=chosen.version),
        }
        candidates = {name: alone for name, alone in in_order_of_time.items() if alone != period}
        # By time, any of those beats a plain walk even when it is common.
        walked = _INDEXED.get(self._sort, ("", "time"))[1]
        best, fewest = next(iter(candidates), walked) if self._by_time else walked, _FEW
        candidates |= {
            "time": RunFilter() if self._by_time else period,
            "duration": RunFilter(min_latency_ms=chosen.min_latency_ms),
            "cost": RunFilter(min_cost_usd=chosen.min_cost_usd),
        }
        for index, alone in candidates.items():
            if alone != RunFilter():
                probe = matching(session, Caller(self._caller.tenant), alone)
                count = session.value(
                    f"SELECT count(*) FROM (SELECT 1 FROM koji_runs INDEXED BY koji_runs_{index}"
                    f" WHERE {probe} LIMIT {fewest}) probe",
                    *probe.values,
                )
                if count < fewest:
                    best, fewest = index, count
        return f"INDEXED BY koji_runs_{best}", fewest < _FEW

    def _add_the_few_scored(self, where: Conditions) -> bool:
        if not (scores := score_range(self._chosen)):
            return False
        scored = Conditions().equal(tenant=self._caller and self._caller.tenant)
        scored.add("score BETWEEN ? AND ?", *scores)
        targets = f"SELECT tenant AS owner, target FROM koji_scores WHERE {scored} LIMIT {_FEW}"
        if self._session.value(f"SELECT count(*) FROM ({targets}) probe", *scored.values) == _FEW:
            return False
        rows = self._session.run(
            f"WITH scored AS ({targets}) SELECT id FROM scored CROSS JOIN koji_runs"
            " INDEXED BY koji_runs_short_id WHERE koji_trace_id = target"
            " UNION SELECT r.id FROM scored CROSS JOIN koji_traces t CROSS JOIN koji_runs r"
            " WHERE t.otel_trace_id = substr(target, 1, 32) AND t.tenant = owner"
            " AND r.trace_ref = t.id"
            " UNION SELECT r.id FROM scored CROSS JOIN koji_calls c CROSS JOIN koji_runs r"
            " WHERE c.tenant = owner AND c.uid = substr(target, 6) AND r.trace_ref = c.trace_ref",
            *scored.values,
        )
        where.add("id IN ?", [row_id for (row_id,) in rows])
        return True
