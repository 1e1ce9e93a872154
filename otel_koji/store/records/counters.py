"""Changes to the counters behind `/metrics`, kept with the fold that found them.

Every figure is a whole number, so that a revision takes back exactly what the run once added.
"""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from operator import add
from typing import NamedTuple

from otel_koji.store.engines.database import Session

BOUNDS_MS = (
    *(10, 50, 100, 250, 500, 1000, 2500, 5000),
    *(10_000, 20_000, 30_000, 60_000, 120_000, 300_000, 900_000, 3_600_000),
)
BINS = len(BOUNDS_MS) + 1
# The figures of a run or a stage: a count for each bin, then these.
TOTAL_MS, FAILURES, CRITICAL_MS = range(BINS, BINS + 3)
PICO = 10**12

# For each tenant and app. Further names are counted under OTHER.
MAX_SERIES = {"run": 100, "stage": 500, "call": 1000}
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


class CallFigures(NamedTuple):
    calls: int
    failures: int
    prompt_tokens: int
    completion_tokens: int
    cache_read_tokens: int
    cache_write_tokens: int
    embedding_tokens: int
    cost_pico_usd: int
    unpriced: int


# A `Series` as a plain tuple, which is quicker to make.
Key = tuple[str, str, str, str, str, str]


class Changes:
    def __init__(self) -> None:
        self._timed: dict[Key, list[int]] = defaultdict(lambda: [0] * (CRITICAL_MS + 1))
        self._used: dict[Key, list[Sequence[float]]] = defaultdict(list)

    def time(self, series: Key, sign: int, duration_ms: int | None, failed: bool) -> None:
        figures, ms = self._timed[series], duration_ms or 0
        figures[bisect_left(BOUNDS_MS, ms)] += sign
        figures[TOTAL_MS] += sign * ms
        figures[FAILURES] += sign * failed

    def hold_up(self, series: Key, sign: int, critical_ms: int) -> None:
        self._timed[series][CRITICAL_MS] += sign * critical_ms

    def use(self, series: Key, sign: int, figures: Sequence[float]) -> None:
        self._used[series].append(figures if sign > 0 else [-value for value in figures])

    def save(self, session: Session, now_ms: int) -> None:
        used = {
            key: [int(sum(column)) for column in zip(*rows, strict=True)]
            for key, rows in self._used.items()
        }
        changes = sorted(
            (Series(*key), new) for key, new in (self._timed | used).items() if any(new)
        )
        if changes:
            session.exclude_others("counters")
        for _, family in groupby(changes, lambda pair: pair[0][:3]):
            _save_family(session, list(family), now_ms)


def _save_family(session: Session, changes: list[tuple[Series, list[int]]], now_ms: int) -> None:
    """The series of one tenant, app and kind, which share a cap."""
    tenant, app, kind = family = changes[0][0][:3]
    where = "tenant = ? AND app = ? AND kind = ?"
    rows = session.run(
        f"SELECT agent_id, stage, model, pending, changed_ms FROM koji_counters WHERE {where}",
        *family,
    )
    stored = {Series(*family, *row[:3]): row[3:] for row in rows}
    wanted = {_shortened(series) for series, _ in changes}
    if len(stored.keys() | wanted) > MAX_SERIES[kind]:
        for series, (_, changed_ms) in list(stored.items()):
            if changed_ms < now_ms - _IDLE_MS and series not in wanted:
                session.run(f"DELETE FROM koji_counters WHERE ({KEY}) = (?,?,?,?,?,?)", *series)
                del stored[series]
    other = Series(tenant, app, kind, OTHER, OTHER * (kind != "run"), OTHER * (kind == "call"))
    room = MAX_SERIES[kind] - len(stored.keys() - {other})
    pending: dict[Series, list[int]] = {}
    for series, change in changes:
        series = _shortened(series)
        if series not in stored and series not in pending:
            series, room = (series, room - 1) if room > 0 else (other, room)
        if series not in pending and series in stored:
            pending[series] = json.loads(stored[series][0])
        pending[series] = list(map(add, pending.get(series) or [0] * len(change), change))
    session.insert(
        "koji_counters",
        (*Series._fields, "reported", "pending", "changed_ms"),
        [
            (*key, json.dumps([0] * len(new)), json.dumps(new), now_ms)
            for key, new in pending.items()
        ],
        f"ON CONFLICT ({KEY}) DO UPDATE"
        " SET pending = excluded.pending, changed_ms = excluded.changed_ms",
    )


def _shortened(series: Series) -> Series:
    return Series(*series[:3], *(name[:MAX_NAME] for name in series[3:]))
