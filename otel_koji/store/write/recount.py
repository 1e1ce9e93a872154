"""Add up the rows again, compare that with the stored sums, and repair what differs.

A day is compared within one snapshot. A repair adds the difference, so ingest can go on meanwhile.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from msgspec.structs import astuple

from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries import entries
from otel_koji.store.queries.selection import RunFilter
from otel_koji.store.queries.statistics import END_OF_TIME, read_sums
from otel_koji.store.records import deltas, sum_tables
from otel_koji.store.records.deltas import Entry
from otel_koji.store.records.sum_tables import ALL_TIME, DAY, HOUR, KEY, Changes, Key
from otel_koji.store.records.sums import FIELDS, SPENDER_FIELDS, Sums
from otel_koji.store.records.tally import MINUTE_MS, tally
from otel_koji.store.write.rolling_up import tallies

_MAX_RUNS_A_READ = 5000  # an hour with more is read a minute at a time
_TOLERANCE = 1e-9  # floats that are added in another order differ by less
_MIGRATION_SECONDS = 10  # a collector counts the remaining days in the background


Series = set[tuple[str, str]]  # dimensions and agents, which lead the keys of the sums
Compare = Callable[[Session], Iterator[Changes]]


class Difference(NamedTuple):
    key: Key
    missing: Sums  # what the rows have and the stored sums lack; negative for a surplus


class _Overtaken(Exception):
    """Another process has made a repair since this one's snapshot."""


def differences(database: Database, tenant: str | None = None) -> Iterator[Difference]:
    """Yield every stored sum that is not that of the rows. This only reads."""
    with database.read() as session:
        steps = _steps(session, END_OF_TIME, tenant)
    for _, compare in steps:
        with database.read() as session:
            for found in compare(session):
                yield from (Difference(*x) for x in found.items() if tenant in (None, x[0][0]))


def repair(database: Database, *, resume: bool = False) -> Iterator[int]:
    """Yield the number of sums repaired for each day, newest first.

    With `resume`, only the days that a migration left to be counted.
    """
    with database.read() as session:
        left = session.value("SELECT recount_before FROM koji_schema")
        if resume and left is None:
            return
        steps = _steps(session, left if resume else END_OF_TIME, None)
    for day, compare in steps:
        repaired = None
        while repaired is None:
            with suppress(_Overtaken):
                repaired = _repair(database, compare)
        if left is not None and (day is None or day < left):
            with database.write() as session:
                session.run("UPDATE koji_schema SET recount_before = ?", day)
        yield repaired


def after_migration(session: Session, from_version: int) -> None:
    """Count the sums again, since earlier releases put a call at its run's start."""
    if from_version >= 3:
        return
    deadline = time.monotonic() + _MIGRATION_SECONDS
    for day, compare in _steps(session, END_OF_TIME, None):
        for found in compare(session):
            sum_tables.add(session, found)
        if day is not None and time.monotonic() > deadline:
            session.run("UPDATE koji_schema SET recount_before = ?", day)
            return


def _repair(database: Database, compare: Compare) -> int:
    repaired = 0
    with database.read() as snapshot:
        repairs = snapshot.value("SELECT repairs FROM koji_schema")
        for found in filter(None, compare(snapshot)):
            with database.write() as session:
                session.exclude_others("rollup")
                sql = "UPDATE koji_schema SET repairs = repairs + 1 WHERE repairs = ? RETURNING 1"
                if not session.run(sql, repairs):
                    raise _Overtaken
                sum_tables.add(session, found)
            repairs, repaired = repairs + 1, repaired + len(found)
    return repaired


def _steps(session: Session, before: int, tenant: str | None) -> list[tuple[int | None, Compare]]:
    """Return a comparison for each day with a row or a sum, and last one for all time."""
    found = session.run(
        f"SELECT tenant, started_ms / {DAY * MINUTE_MS}, 'run', '' FROM koji_runs"
        f" UNION SELECT tenant, start / {DAY}, dimension, agent_id FROM koji_rollups"
        f" UNION SELECT tenant, start / {DAY}, dimension, '' FROM koji_spending WHERE width > 0"
    )
    # A call's id begins with its time in hex. Six digits are some hours, which may touch two days.
    for owner, digits in session.run("SELECT DISTINCT tenant, substr(uid, 1, 6) FROM koji_calls"):
        found += [(owner, int(digits + x * 6, 16) // (DAY * MINUTE_MS), "run", "") for x in "0f"]
    days: dict[int, dict[str, Series]] = defaultdict(lambda: defaultdict(set))
    for owner, day, dimension, agent in found:
        if day * DAY < before and tenant in (None, owner):
            days[day * DAY][owner].add((dimension, agent))
    steps = [(day, partial(_compare_day, day, days[day])) for day in sorted(days, reverse=True)]
    return [*steps, (None, _compare_all_time)]


def _compare_day(day: int, tenants: dict[str, Series], session: Session) -> Iterator[Changes]:
    """Yield the differences of each hour, and then those of the day's own rows."""
    # These are in the rows, and rightly not yet in the sums.
    pending = tallies([(-s, x) for delta in deltas.waiting(session) for s, _, x in delta.entries()])
    for tenant, series in tenants.items():
        whole_day: Changes = defaultdict(Sums)
        for hour in range(day, day + DAY, HOUR):
            counted = [(1, tally(_entries(session, tenant, hour)))]
            for sign, minutes in pending:
                own = [m for m in minutes if m[0] == tenant and hour <= m[3] < hour + HOUR]
                counted.append((sign, {minute: minutes[minute] for minute in own}))
            expected = sum_tables.changes_of(counted)
            series |= {key[1:3] for key in expected}
            for key in [key for key in expected if key[3] == DAY]:
                whole_day[key].absorb(expected.pop(key))
            yield _subtract(expected, _stored(session, tenant, series, [1, HOUR], hour, HOUR))
        yield _subtract(whole_day, _stored(session, tenant, series, [DAY], day, DAY))


def _entries(session: Session, tenant: str, hour: int) -> Iterator[Entry]:
    since, until = hour * MINUTE_MS, (hour + HOUR) * MINUTE_MS
    sql = "SELECT count(*) FROM koji_runs WHERE tenant = ? AND started_ms >= ? AND started_ms < ?"
    step = (
        MINUTE_MS if session.value(sql, tenant, since, until) > _MAX_RUNS_A_READ else until - since
    )
    for start in range(since, until, step):
        yield from entries.read(session, Caller(tenant), RunFilter(None, start, start + step))


def _stored(
    session: Session, tenant: str, series: Series, widths: list[int], start: int, minutes: int
) -> Changes:
    dimensions, agents = (list(set(names)) for names in zip(*series, strict=True))
    where = "WHERE tenant = ? AND dimension IN ? AND width IN ? AND start >= ? AND start < ?"
    values = tenant, dimensions, widths, start, start + minutes
    sql = f"SELECT {KEY}, {', '.join(SPENDER_FIELDS)} FROM koji_spending {where}"
    stored = {row[:7]: Sums(*row[7:]) for row in session.run(sql, *values)}
    sql = f"SELECT {KEY}, {', '.join(FIELDS)}, histogram FROM koji_rollups {where}"
    for row in session.run(f"{sql} AND agent_id IN ?", *values, agents):
        stored[row[:7]] = Sums(*row[7:-1]).read_histogram(row[-1])
    return stored


def _subtract(expected: Changes, stored: Changes) -> Changes:
    """Return the differences, for the keys that have any."""
    found = {}
    for key in expected.keys() | stored.keys():
        right, actual = expected.get(key) or Sums(), stored.get(key) or Sums()
        is_narrow = sum_tables.is_of_spenders(key[1])
        count = len(SPENDER_FIELDS if is_narrow else FIELDS)
        ours, theirs = astuple(right)[:count], astuple(actual)[:count]
        is_same = ours == theirs or all(map(_are_close, ours, theirs))
        if not is_same or not (is_narrow or _bins(right) == _bins(actual)):
            right.absorb(actual, -1)
            found[key] = right
    return found


def _are_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)


def _bins(sums: Sums) -> dict[int, int]:
    return {index: count for index, count in sums.histogram.items() if count}


def _compare_all_time(session: Session) -> Iterator[Changes]:
    """Yield the differences between each spender's row for all time and the sum of its minutes."""
    missing = {x: f"sum(CASE width WHEN 1 THEN {x} ELSE -{x} END)" for x in SPENDER_FIELDS}
    differs = (f"abs({sql}) > {_TOLERANCE} * (1 + max(abs({x})))" for x, sql in missing.items())
    rows = session.run(
        f"SELECT tenant, dimension, name, {', '.join(missing.values())} FROM koji_spending"
        f" WHERE width <= 1 GROUP BY 1, 2, 3 HAVING {' OR '.join(differs)}"
    )
    yield {(t, d, "", ALL_TIME, 0, "", name): read_sums(sums) for t, d, name, *sums in rows}
