"""Read one page of the chosen runs in some order, through the index that finds it fastest."""

import re
from dataclasses import replace
from typing import Any, Literal, get_args

from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.queries import scored, search
from otel_koji.store.queries.search import Search
from otel_koji.store.queries.selection import (
    Conditions,
    RunFilter,
    matching,
    narrowed,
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

# With fewer matches than this, fetching and sorting them beats scanning an index in order.
_FEW = 5000
_STEP = 32  # levels of a stage's time or cost to try at once; each step about halves the figure
_CURSOR = re.compile(
    r"(?:([a-z_]+)\.)?(none|\d{1,18}(?:\.\d{1,30})?(?:e-?\d{1,2})?)-(\d{1,18})", re.ASCII
)

Position = tuple[Any, int]  # a row's value in the order, and its id


def page(
    session: Session,
    caller: Caller | None,
    chosen: RunFilter,
    limit: int,
    cursor: str | None,
    sort: str,
) -> tuple[list[RunRow], str | None]:
    """Return the page's rows, and the cursor of the next page if there is one.

    A cursor is a position in the order, so runs that arrive meanwhile do not shift the pages.
    """
    if sort not in SORTS:
        raise BadInput(f"sort must be one of {', '.join(SORTS)}")
    if sort in _OF_A_STAGE and chosen.stage is None:
        raise BadInput(f"sort {sort} needs the stage's name too")
    after = None if cursor is None else _position_in(cursor, sort)
    positions = _Walk(session, narrowed(session, caller), chosen, sort).positions(after, limit + 1)
    ids = [row_id for _, row_id in positions[:limit]]
    sql = f"SELECT id, {RUN_COLUMNS} FROM koji_runs NOT INDEXED WHERE id IN ?"
    rows = {row[0]: RunRow(*row[1:]) for row in session.run(sql, ids)}
    following = _cursor_at(positions[limit - 1], sort) if len(positions) > limit else None
    return [rows[row_id] for row_id in ids], following


def _cursor_at(position: Position, sort: str) -> str:
    value = repr(position[0]).lower().replace("+", "")
    return f"{'' if sort == 'newest' else sort + '.'}{value}-{position[1]}"


def _position_in(cursor: str, sort: str) -> Position:
    found = _CURSOR.fullmatch(cursor)
    by_time = sort in ("newest", "oldest")
    if not found or (found[1] or "newest") != sort or (by_time and not found[2].isdigit()):
        raise BadInput("cursor must be a next_cursor from an earlier page with the same sort")
    value = None if found[2] == "none" else int(found[2]) if found[2].isdigit() else float(found[2])
    return value, int(found[3])


class _Walk:
    """The queries that find one page."""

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

    def positions(self, after: Position | None, limit: int) -> list[Position]:
        """Return the positions of the next `limit` runs.

        Runs without a value to sort by come last. A sort by a stage's figure leaves them out.
        """
        session, chosen = self._session, self._chosen
        where = matching(session, self._caller, chosen)
        index, is_few = self._best_index(where)
        found = self._search(where, is_few) if search.is_needed(chosen) else None
        positions = []
        if after is None or after[0] is not None:
            valued = self._valued(where, after)
            if found is not None and self._by_time:
                found = self._seconds_needed(found, valued, after, limit)
            elif found is not None and self._sort in _OF_A_STAGE:
                found = self._levels_needed(found, valued, after, limit)
            positions = self._first(index, is_few, found, valued, limit)
            after = None
        if len(positions) < limit and self._sort in ("cost", "latency"):
            where.add(f"{self._value} IS NULL").add("id < ?", after and after[1])
            positions += self._first(index, is_few, found, where, limit - len(positions))
        return positions

    def _search(self, where: Conditions, is_few: bool) -> Search | None:
        """Return the search if its index should select the rows; otherwise add it to `where`."""
        session, of_a_stage = self._session, self._sort in _OF_A_STAGE
        found = search.search_for(self._caller, self._chosen, is_few or not of_a_stage)
        if not is_few:
            if self._by_time and session.dialect == "sqlite":
                return found
            if of_a_stage or found.count(session, _FEW) < _FEW:
                return replace(found, is_rare=True)
            if self._by_time:
                return found
        found.add_to(session, where)
        return None

    def _valued(self, where: Conditions, after: Position | None) -> Conditions:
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
    ) -> list[Position]:
        rows = Conditions().add(f"FROM koji_runs {index} WHERE {where}", *where.values)
        if found is not None:
            rows = found.runs(self._session, where)
        # Adding 0 keeps Postgres from scanning the sort's index, past all runs that do not match.
        nudge = " + 0" if found is not None or (is_few and not self._by_time) else ""
        return self._session.run(
            f"SELECT {self._value}{nudge}, id {rows}"
            f" ORDER BY 1 {self._direction}, 2 {self._direction} LIMIT ?",
            *(*self._value.values, *rows.values, limit),
        )

    def _seconds_needed(
        self, found: Search, where: Conditions, after: Position | None, limit: int
    ) -> Search:
        """Narrow the search to the page's seconds: the index is ordered only by the second."""
        forward = self._direction == "ASC"
        if after is not None:
            second = after[0] // 1000
            found = found.within(second) if forward else found.within(0, second)
        rows = replace(found, direction=self._direction).runs(self._session, where)
        page = self._session.run(
            f"SELECT started_ms / 1000 {rows} ORDER BY koji_search.rowid {self._direction} LIMIT ?",
            *(*rows.values, limit),
        )
        return found.within(min(page)[0], max(page)[0]) if page else found.within(0, -1)

    def _levels_needed(
        self, found: Search, where: Conditions, after: Position | None, limit: int
    ) -> Search:
        """Narrow the search to the levels of the stage's time or cost that the page covers."""
        session, measure = self._session, _OF_A_STAGE[self._sort]
        top = terms.LEVELS - 1 if after is None else terms.level_of(measure, after[0])
        # No stage of a finished run exceeds its run, so the levels above that go in one step.
        owner = Conditions().equal(tenant=self._caller and self._caller.tenant)
        column = "duration_ms" if measure == terms.TIME else "cost_usd"
        most = session.value(f"SELECT max({column}) FROM koji_runs WHERE {owner}", *owner.values)
        high, low = top, min(terms.level_of(measure, most or 0), top) // _STEP * _STEP

        def between(low: int, high: int) -> Search:
            return found.and_one_of(terms.tags_between(self._stage, measure, low, high))

        missing, floor = limit, None  # once known, the page ends at `floor` or above
        while high >= 0 and floor != high:
            rows = between(low, high).runs(session, where)
            sql = f"SELECT count(*) FROM (SELECT 1 {rows} LIMIT ?) probe"
            if (count := session.value(sql, *rows.values, missing)) == missing:
                floor = low
            else:
                missing, high = missing - count, low - 1
                top = max(high, 0) if missing == limit else top
            low = max(low - _STEP, 0) if floor is None else (floor + high + 1) // 2
        return between(floor or 0, top)

    def _best_index(self, where: Conditions) -> tuple[str, bool]:
        """Return a hint that names the best index, and whether that index gives few rows.

        Each candidate is probed, because SQLite cannot tell a rare value from a common one.
        """
        session, chosen = self._session, self._chosen
        if (
            chosen.id is not None
            or scored.add_runs(session, self._caller, chosen, where) < _FEW // 5
        ):
            return "NOT INDEXED", True  # by the primary key
        if self._caller is None:
            return "", False
        period = RunFilter(since_ms=chosen.since_ms, until_ms=chosen.until_ms)
        unusual = None if chosen.status == "complete" else chosen.status
        # In a tie the first index wins, so those most likely to be selective come first.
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
        # For a sort by time, any of those beats the time index, even with a common value.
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
