"""The counters behind `/metrics`. They take the same tallies as the sums, but never fall.

A change is pending until the next scrape. Every figure is a whole number, so that a revision takes
back exactly what the run once added.
"""

import json
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from otel_koji.store.engines.database import Session
from otel_koji.store.records.deltas import Entry
from otel_koji.store.records.sums import Sums
from otel_koji.store.records.tally import CALL, Tally

BOUNDS_MS = (
    *(10, 50, 100, 250, 500, 1000, 2500, 5000),
    *(10_000, 20_000, 30_000, 60_000, 120_000, 300_000, 900_000, 3_600_000),
)
BINS = len(BOUNDS_MS) + 1
PICO = 10**12  # cost is kept in these parts of a dollar
# The fields of `Sums` that each kind of series keeps. A run's or a stage's follow its bins.
_TIMED = ("total_ms", "errors", "critical_ms")
_USED = (
    *("calls", "failed_calls", "prompt_tokens", "completion_tokens", "cache_read_tokens"),
    *("cache_write_tokens", "embedding_tokens", "cost_usd", "unpriced"),
)
# A call arrives before its stage and its root, which give it its labels. So the calls of a running
# run are held back until it is this old; most runs have finished by then.
_HOLD_MS = 60_000

# For each tenant and app. Further names are counted under OTHER.
MAX_SERIES = {"run": 100, "stage": 500, CALL: 1000}
MAX_NAME = 100
OTHER = "(other)"
_IDLE_MS = 7 * 86_400_000  # after which a name gives way to a new one
KEY = "tenant, app, kind, agent_id, stage, model"


class Series(NamedTuple):
    tenant: str
    app: str
    kind: str
    agent_id: str
    stage: str = ""
    model: str = ""


Figures = dict[Series, list[int]]


def counted_part(entry: Entry) -> Entry | None:
    """Return what the counters take: all of a finished run, and the calls of a long running one."""
    run = entry.run
    if run.status != "running":
        return entry
    # A row without `first_span_id` is an earlier release's, which counted no running run.
    is_long = run.first_span_id is not None and run.updated_ms - run.started_ms >= _HOLD_MS
    return entry._replace(with_run=False) if is_long else None


def figures_of(tallies: Iterable[tuple[int, Tally]]) -> Figures:
    """Return what these tallies, each with its sign, add to each series."""
    changes: Figures = {}
    for sign, minutes in tallies:
        for (tenant, app, agent, _), named in minutes.items():
            for (kind, name), sums in named.items():
                if kind in MAX_SERIES:
                    labels = agent, *(name if kind == CALL else [name])
                    series = Series(tenant, app, kind, *((x or "")[:MAX_NAME] for x in labels))
                    figures = _pack(kind, sums)
                    before = changes.get(series) or [0] * len(figures)
                    changes[series] = [a + sign * b for a, b in zip(before, figures, strict=True)]
    return {series: figures for series, figures in changes.items() if any(figures)}


def _pack(kind: str, sums: Sums) -> list[int]:
    if kind == CALL:
        return [round(getattr(sums, name) * (PICO if name == "cost_usd" else 1)) for name in _USED]
    bins = Counter(bisect_left(BOUNDS_MS, ms) for ms in sums.durations)
    bins[0] += sums.count - len(sums.durations)
    return [*(bins[index] for index in range(BINS)), *(getattr(sums, name) for name in _TIMED)]


def unpack(kind: str, figures: list[int]) -> Sums:
    """Return a series' figures by name. The bins of the histogram are those of `BOUNDS_MS`."""
    sums, names = Sums(), _USED if kind == CALL else _TIMED
    sums.histogram = dict(enumerate(figures[: -len(names)]))
    for name, amount in zip(names, figures[-len(names) :], strict=True):
        setattr(sums, name, amount / PICO if name == "cost_usd" else amount)
    return sums


def add(session: Session, changes: list[Figures], now_ms: int) -> None:
    """Add to the pending figures. A change that holds a fall must be of one trace alone."""
    wanted = sorted({series for change in changes for series in change})
    if not wanted:
        return
    session.exclude_others("counters")
    homes: dict[Series, Series] = {}
    pending: Figures = {}
    for family in sorted({series[:3] for series in wanted}):
        own_homes, stored = _find_homes(session, [s for s in wanted if s[:3] == family], now_ms)
        homes |= own_homes
        pending |= {home: json.loads(stored[home]) for home in own_homes.values() if home in stored}
    for change in changes:
        for series, figures in change.items():
            unreported = pending.setdefault(homes[series], [0] * len(figures))
            for index, amount in enumerate(figures):
                if amount < 0 < unreported[index]:
                    offset([(figures, index), (unreported, index)])
        _keep_where_reported(change)
        for series, figures in change.items():
            home = homes[series]
            pending[home] = [a + b for a, b in zip(pending[home], figures, strict=True)]
    session.insert(
        "koji_counters",
        (*Series._fields, "reported", "pending", "changed_ms"),
        [(*key, json.dumps([0] * len(x)), json.dumps(x), now_ms) for key, x in pending.items()],
        f"ON CONFLICT ({KEY}) DO UPDATE"
        " SET pending = excluded.pending, changed_ms = excluded.changed_ms",
    )


def _keep_where_reported(change: Figures) -> None:
    """Cancel a trace's falls against its rises, so a renamed figure is not counted again."""
    kinds = defaultdict(list)
    for series, figures in change.items():
        kinds[series.kind].append(figures)
    for kind, family in kinds.items():
        bins = range(0 if kind == CALL else BINS)
        for figures in family:
            offset((figures, index) for index in bins)
        offset((figures, index) for figures in family for index in bins)
        for index in range(len(bins), len(family[0])):
            offset((figures, index) for figures in family)


def offset(cells: Iterable[tuple[list[int], int]]) -> None:
    """Cancel the negative figures among these against the positive ones."""
    cells = list(cells)
    rises = [(figures, index) for figures, index in cells if figures[index] > 0]
    for figures, index in cells:
        while figures[index] < 0 and rises:
            rising, at = rises[-1]
            amount = min(rising[at], -figures[index])
            rising[at] -= amount
            figures[index] += amount
            if not rising[at]:
                rises.pop()


def _find_homes(
    session: Session, wanted: list[Series], now_ms: int
) -> tuple[dict[Series, Series], dict[Series, str]]:
    """Return the series that each is counted under, and the pending figures of the stored ones.

    All are of one tenant, app and kind, and so share a cap.
    """
    tenant, app, kind = family = wanted[0][:3]
    sql = "SELECT agent_id, stage, model, pending, changed_ms FROM koji_counters"
    rows = session.run(f"{sql} WHERE tenant = ? AND app = ? AND kind = ?", *family)
    stored = {Series(*family, *row[:3]): row[3] for row in rows}
    if len(stored.keys() | wanted) > MAX_SERIES[kind]:
        idle = {Series(*family, *row[:3]) for row in rows if row[4] < now_ms - _IDLE_MS}
        for series in idle.difference(wanted):
            _delete(session, series)
            del stored[series]
    other = Series(tenant, app, kind, OTHER, OTHER * (kind != "run"), OTHER * (kind == CALL))
    room = max(MAX_SERIES[kind] - len(stored.keys() - {other}), 0)
    beyond = [series for series in wanted if series not in stored][room:]
    return {series: series for series in wanted} | dict.fromkeys(beyond, other), stored


def drop_unused(session: Session, tenant: str) -> None:
    """Delete the series under a name that no stored run has any more. It may be a person's."""
    session.exclude_others("counters")
    named = session.run(
        "SELECT DISTINCT name FROM koji_rollups WHERE tenant = ?"
        " AND dimension IN ('agent', 'stage', 'model') AND agent_id = '' AND width = 1440",
        tenant,
    )
    in_use = {"", OTHER, *(name[:MAX_NAME] for (name,) in named)}
    for key in session.run(f"SELECT {KEY} FROM koji_counters WHERE tenant = ?", tenant):
        if not in_use.issuperset(key[3:]):
            _delete(session, Series(*key))


def _delete(session: Session, series: Series) -> None:
    session.run(f"DELETE FROM koji_counters WHERE ({KEY}) = (?,?,?,?,?,?)", *series)
