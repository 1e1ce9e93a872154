"""Keep a tally in the store by minute, hour and day, so that statistics never scan runs.

`koji_rollups` has the dimensions with few names, each with a histogram. `koji_spending` has users,
sessions, labels and groups of errors, which may be as many as the runs, so its rows are narrow.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from msgspec.structs import astuple

from otel_koji.store.engines.database import Session
from otel_koji.store.records.sums import FIELDS, SPENDER_FIELDS, Sums
from otel_koji.store.records.tally import CALL, LABEL, Tally

DAY, HOUR = 1440, 60  # in minutes, as are all widths and starts
ALL_TIME = 0  # the width of a spender's one row for every period, app and agent
KEY = "tenant, dimension, agent_id, width, start, app, name"
_COLUMNS = KEY.split(", ")
_ADD = ", ".join(f"{name} = s.{name} + excluded.{name}" for name in SPENDER_FIELDS)

Key = tuple[str, str, str, int, int, str, str]
Changes = dict[Key, Sums]


def is_of_spenders(dimension: str) -> bool:
    return dimension in ("user", "session", "error") or dimension.startswith(LABEL)


def widths_of(dimension: str) -> tuple[int, ...]:
    """Return a dimension's periods, widest first. Sessions and users have too few runs for more."""
    return {"session": (1,), "user": (DAY, 1)}.get(dimension, (DAY, HOUR, 1))


def changes_of(tallies: Iterable[tuple[int, Tally]]) -> Changes:
    """Return what these tallies, each with its sign, add to each row but those of all time."""
    changes: Changes = defaultdict(Sums)
    for sign, minutes in tallies:
        for (tenant, app, agent, minute), named in minutes.items():
            for (dimension, name), sums in named.items():
                for scope in _scopes(dimension, agent):
                    changes[tenant, dimension, scope, 1, minute, app, name].absorb(sums, sign)
    for (tenant, dimension, scope, _, minute, app, name), sums in list(changes.items()):
        for width in widths_of(dimension)[:-1]:
            start = minute - minute % width
            changes[tenant, dimension, scope, width, start, app, name].absorb(sums)
    return changes


def _scopes(dimension: str, agent: str) -> set[str]:
    """Return the values of `agent_id` to keep sums under. In rollups, "" is all agents together."""
    if dimension == CALL:
        return set()
    if is_of_spenders(dimension):
        return {agent}
    return {""} if dimension == "agent" else {agent, ""}


def add(session: Session, changes: Changes) -> None:
    """Add to the stored sums, and delete the rows that become empty. Hold the lock `rollup`."""
    rollups: Changes = defaultdict(Sums)
    spending: Changes = defaultdict(Sums)
    for key, sums in changes.items():
        tenant, dimension, _, width, _, _, name = key
        if not is_of_spenders(dimension):
            rollups[key] = sums
            continue
        spending[key] = sums
        if width == 1:
            spending[tenant, dimension, "", ALL_TIME, 0, "", name].absorb(sums)
    _add_rollups(session, rollups)
    _add_spending(session, spending)


def _add_rollups(session: Session, changes: Changes) -> None:
    """Take each row out and write it again with its change, since SQL cannot add histograms."""
    series: dict[tuple[str, str, str, int], list[Key]] = defaultdict(list)
    for key in changes:
        series[key[:4]].append(key)
    for first_four, keys in series.items():
        for start, app, name, *numbers, histogram in session.run(
            "DELETE FROM koji_rollups WHERE tenant = ? AND dimension = ? AND agent_id = ?"
            " AND width = ? AND start IN ? AND app IN ? AND name IN ?"
            f" RETURNING start, app, name, {', '.join(FIELDS)}, histogram",
            *first_four,
            *(list({key[at] for key in keys}) for at in (4, 5, 6)),
        ):
            changes[*first_four, start, app, name].read_histogram(histogram).absorb(Sums(*numbers))
    rows = [
        (*key, *astuple(sums)[: len(FIELDS)], sums.histogram_text)
        for key, sums in changes.items()
        if not sums.is_empty
    ]
    session.insert("koji_rollups", (*_COLUMNS, *FIELDS, "histogram"), rows)


def _add_spending(session: Session, changes: Changes) -> None:
    rows = [(*key, *astuple(changes[key])[: len(SPENDER_FIELDS)]) for key in sorted(changes)]
    upsert = (
        f"ON CONFLICT ({KEY}) DO UPDATE SET {_ADD}"
        " RETURNING tenant, dimension, width, start, name, count = 0 AND calls = 0"
    )
    # No name may outlive its runs, since it can be a person's.
    emptied: dict[tuple[Any, ...], list[str]] = defaultdict(list)
    for row in session.insert("koji_spending AS s", (*_COLUMNS, *SPENDER_FIELDS), rows, upsert):
        if row[-1]:
            emptied[row[:4]].append(row[4])
    for period, names in emptied.items():
        session.run(
            "DELETE FROM koji_spending WHERE tenant = ? AND dimension = ? AND width = ?"
            " AND start = ? AND name IN ? AND count = 0 AND calls = 0",
            *(*period, names),
        )
