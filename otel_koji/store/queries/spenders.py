"""Who spent the most: sums by user, session, label or group of errors, over any range of time."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session
from otel_koji.store.queries import entries
from otel_koji.store.queries.selection import Conditions, RunFilter, narrowed, visible_to
from otel_koji.store.queries.statistics import END_OF_TIME, Scope, basic_figures, cover, read_sums
from otel_koji.store.records.sum_tables import ALL_TIME, widths_of
from otel_koji.store.records.sums import SPENDER_FIELDS, Sums
from otel_koji.store.records.tally import CALL, LABEL, Tally, tally

_COLUMNS = ", ".join(SPENDER_FIELDS)
_SUMMED = ", ".join(f"sum({name}) AS {name}" for name in SPENDER_FIELDS)
_FEW_ROWS = 10_000  # summed in about the time that it takes to try a few hundred names
_MAX_TRIED = 4000
_MAX_KEYS = 200

Group = tuple[str, Sums]


class Order(NamedTuple):
    """Largest first, in SQL and in Python. Ties go by name."""

    sql: str
    rank: Callable[[Sums], tuple[float, float]]

    def first(self, groups: list[Group], limit: int) -> list[Group]:
        return sorted(groups, key=lambda g: (self.rank(g[1]), g[0]), reverse=True)[:limit]


BY_COST = Order(  # as the index koji_spending_cost spells it
    "(cost_usd + unsampled_cost_usd) DESC, prompt_tokens DESC, name DESC",
    lambda sums: (round(sums.cost_usd + sums.unsampled_cost_usd, 10), sums.prompt_tokens),
)
BY_RUNS = Order(
    "count DESC, cost_usd DESC, name DESC", lambda sums: (sums.count, round(sums.cost_usd, 10))
)


def most_expensive(
    session: Session,
    scope: Scope,
    dimension: str,
    limit: int,
    name: str | None,
    user_id: str | None,
) -> list[Row]:
    if dimension not in ("user", "session") and not dimension.startswith(LABEL):
        raise BadInput(f"{dimension[:100]!r} is none of user, session and {LABEL}KEY")
    if user_id is None:
        return top(session, scope, dimension, BY_COST, limit, name)
    chosen = RunFilter(scope.agent_id, *scope.bounds, user_id=user_id)
    groups = _by_name(tally(entries.read(session, scope.caller, chosen)), dimension, name)
    return [figures(*group) for group in BY_COST.first(list(groups.items()), limit)]


def top(
    session: Session,
    scope: Scope,
    dimension: str,
    order: Order,
    limit: int,
    name: str | None = None,
) -> list[Row]:
    stored = _Stored(session, scope, dimension, order)
    groups = _by_name(scope.tally_ends(session), dimension, name)
    # The ends only add. So the top names are among those at the ends and the top stored ones.
    found = dict(stored.first(limit, None if name is None else [name]))
    if at_the_ends := [other for other in groups if other not in found]:
        found.update(stored.first(len(at_the_ends), at_the_ends))
    for other, sums in found.items():
        groups[other].absorb(sums)
    return [figures(*group) for group in order.first(list(groups.items()), limit)]


def by_stage(
    session: Session, caller: Caller, chosen: RunFilter, limit: int
) -> tuple[dict[str | None, float], int | None]:
    """Return what a user or a label spent in each stage, from its newest `limit` calls.

    If there may be more calls than that, also return the number of runs that were read.
    """
    found = entries.read(session, caller, chosen, limit)
    costs: dict[str | None, float] = defaultdict(float)
    for (stage, _), sums in _by_name(tally(found), CALL).items():
        costs[stage] += sums.cost_usd + sums.unsampled_cost_usd
    is_cut = max(len(found), sum(len(entry.calls) for entry in found)) >= limit
    return costs, len(found) if is_cut else None


def _by_name(minutes: Tally, dimension: str, name: str | None = None) -> dict[Any, Sums]:
    groups: dict[Any, Sums] = defaultdict(Sums)
    for named in minutes.values():
        for (found, label), sums in named.items():
            if found == dimension and name in (None, label):
                groups[label].absorb(sums)
    return groups


def figures(name: str, sums: Sums) -> Row:
    tokens = sums.prompt_tokens + sums.completion_tokens
    return {"name": name, "runs": sums.count, **basic_figures(sums), "total_tokens": tokens}


class _Stored:
    """The stored sums of a scope's whole minutes."""

    def __init__(self, session: Session, scope: Scope, dimension: str, order: Order) -> None:
        self._session, self._dimension, self._order = session, dimension, order
        self._caller, self._agent_id = scope.caller or Caller(), scope.agent_id
        minutes = (
            "(start) FROM koji_rollups WHERE tenant = ? AND dimension = 'run' AND agent_id = ''"
            " AND width = 1"
        )
        sql = f"SELECT (SELECT min{minutes}), (SELECT max{minutes})"
        first, last = session.run(sql, *[self._caller.tenant] * 2)[0]
        # An end that nothing lies beyond need not cut a day in two.
        since, until = scope.minutes
        self._since = 0 if first is None or since <= first else since
        self._until = END_OF_TIME if last is None or until > last else until

    def first(self, limit: int, names: list[str] | None) -> list[Group]:
        is_narrowed = self._caller.app or self._agent_id is not None
        if (self._since, self._until) == (0, END_OF_TIME) and not is_narrowed:
            return self._of_all_time(limit, 0, names)
        if names is None and self._dimension in ("user", "session") and not self._are_few():
            return self._try_in_turn(limit)
        return self._summed(limit, names)

    def _try_in_turn(self, limit: int) -> list[Group]:
        """Nobody spent more in the range than in all time, so try the all-time top ones first."""
        best: list[Group] = []

        def beats(bound: list[Group]) -> bool:
            rank = self._order.rank
            return not bound or (len(best) == limit and rank(best[-1][1]) >= rank(bound[0][1]))

        tried = 0
        while tried < _MAX_TRIED:
            batch = max(limit, tried)
            bounds = self._of_all_time(batch + 1, tried)
            found = self._summed(limit, [name for name, _ in bounds[:batch]])
            best = self._order.first(best + found, limit)
            if beats(bounds[batch:]):
                return best
            tried += batch
            # One agent of many may have so small a share that going on would decide nothing.
            is_hopeless = self._agent_id is not None and tried == 2 * limit
            if is_hopeless and not beats(self._of_all_time(1, _MAX_TRIED)):
                break
        return self._summed(limit, None)

    def _of_all_time(self, limit: int, offset: int, names: list[str] | None = None) -> list[Group]:
        where = Conditions().equal(tenant=self._caller.tenant, dimension=self._dimension)
        where.add(f"width = {ALL_TIME} AND start = 0").add("name IN ?", names)
        is_indexed = names is None and self._order is BY_COST
        return self._groups(
            f"SELECT name, {_COLUMNS} FROM koji_spending"
            f" {'INDEXED BY koji_spending_cost' * is_indexed} WHERE {where}"
            f" ORDER BY {self._order.sql} LIMIT ? OFFSET ?",
            [*where.values, limit, offset],
        )

    def _summed(self, limit: int, names: list[str] | None) -> list[Group]:
        rows, values = self._rows(f"name, {_COLUMNS}", names, self._agent_id)
        summed = f"SELECT name, {_SUMMED} FROM ({rows}) pieces GROUP BY name"
        sql = f"SELECT * FROM ({summed}) summed ORDER BY {self._order.sql} LIMIT ?"
        return self._groups(sql, [*values, limit]) if rows else []

    def _are_few(self) -> bool:
        rows, values = self._rows("1", None, None)
        return not (rows and self._session.run(f"{rows} LIMIT 1 OFFSET {_FEW_ROWS}", *values))

    def _rows(
        self, columns: str, names: list[str] | None, agent_id: str | None
    ) -> tuple[str, list[Any]]:
        """Return a query for the rows that cover the range, and its values."""
        index = "" if names is None else "INDEXED BY koji_spending_name"
        pieces, values = [], []
        for width, start, end in cover(self._since, self._until, widths_of(self._dimension)):
            where = visible_to(self._caller).equal(dimension=self._dimension, agent_id=agent_id)
            where.add("width = ? AND start >= ? AND start < ?", width, start, end)
            where.add("width <> 0 AND name IN ?", names)  # as koji_spending_name spells it
            pieces.append(f"SELECT {columns} FROM koji_spending {index} WHERE {where}")
            values += where.values
        return " UNION ALL ".join(pieces), values

    def _groups(self, sql: str, values: list[Any]) -> list[Group]:
        return [(name, read_sums(numbers)) for name, *numbers in self._session.run(sql, *values)]


def label_keys(session: Session, caller: Caller | None) -> list[str]:
    """Return the keys of the labels that runs have. There are few dimensions; hop between them."""
    caller = narrowed(session, caller)
    owner = Conditions().equal(tenant=caller and caller.tenant)
    following = f"SELECT min(dimension) FROM koji_spending WHERE {owner} AND dimension >"
    where = visible_to(caller).add("dimension = found")
    rows = session.run(
        f"WITH RECURSIVE hops(found) AS (SELECT ({following} '') UNION ALL"
        f" SELECT ({following} hops.found) FROM hops WHERE found IS NOT NULL)"
        f" SELECT found FROM hops WHERE substr(found, 1, {len(LABEL)}) = '{LABEL}'"
        f" AND (SELECT 1 FROM koji_spending WHERE {where} LIMIT 1) = 1 LIMIT {_MAX_KEYS}",
        *(*owner.values * 2, *where.values),
    )
    return sorted(dimension.removeprefix(LABEL) for (dimension,) in rows)
