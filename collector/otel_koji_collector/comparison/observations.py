"""A run as the few numbers that are compared, read alike from a file and a store."""

import threading
from bisect import bisect_right
from collections import OrderedDict
from dataclasses import dataclass, field
from itertools import accumulate
from weakref import WeakKeyDictionary

from otel_koji.runs.model import Caller, Run
from otel_koji.store import RunFilter, RunRow, Store
from otel_koji_collector.comparison.work import Source, Work, work_of
from otel_koji_collector.quantities import parse_moment

NEWEST = 500  # runs a side, from a store
_MOST_SPANS, _FEWEST = 100_000, 30  # fewer runs are taken if they are huge, down to this
_LOADED_AT_ONCE = 25  # an agent's spans can take megabytes a run
_REMEMBERED = 100_000  # places and calls, of a few hundred bytes each
_FOR_TEXT = 20  # the start of a run's prompts takes as much memory as this many of those


@dataclass(slots=True)
class Sample:
    """One run's figures in one place. None is unknown.

    Work that failed was cut short, so it counts only toward `failures`.
    """

    latency: float | None
    tokens: float | None
    cost: float | None
    failures: int
    time_to_first_token: float | None = None
    work: Work | None = field(default=None, compare=False, repr=False)


# By place, and under None for the whole run. Empty while the run is open.
Observation = dict[str | None, Sample]

_remembered: WeakKeyDictionary[Store, OrderedDict[int, Observation]] = WeakKeyDictionary()
_remembering = threading.Lock()


def of_run(run: Run) -> Observation:
    if run.duration_ms is None:
        return {}
    whole, places = work_of(run)
    observed: Observation = {None: _sample(whole, run.time_to_first_token_ms)}
    for name, work in places.items():
        streamed = (use.first_token_ms for use in reversed(work.uses))
        observed[name] = _sample(work, next((ms for ms in streamed if ms is not None), None))
        if whole.error and not work.is_stage:
            observed[name] = Sample(None, None, None, 0, None, work)
    return observed


def source_of(run: Observation) -> Source | None:
    """Which run this is. None for an observation that holds only numbers."""
    return work.source if None in run and (work := run[None].work) else None


def newest(
    store: Store, caller: Caller | None, chosen: RunFilter, count: int | None = None
) -> tuple[list[Observation], bool]:
    """The newest finished runs that match, and whether older ones were left out."""
    rows, more = store.page(caller, chosen, count or NEWEST)
    finished = [row for row in rows if row.status != "running"]
    kept = finished[: affordable(finished)]
    return of_rows(store, kept), more is not None or len(kept) < len(finished)


def affordable(rows: list[RunRow]) -> int:
    """How many of these runs may be read for one side, given their numbers of spans."""
    fitting = bisect_right(list(accumulate(row.span_count for row in rows)), _MOST_SPANS)
    return max(fitting, _FEWEST)


def parse_range(text: str) -> tuple[int | None, int | None]:
    """Parse `SINCE..UNTIL` into Unix milliseconds. Either end may be left out."""
    start, dots, end = text.partition("..")
    if not dots:
        raise ValueError(f"{text!r} is not a range such as 2h..1h, 1h.. or 2026-04-01..2026-04-08")
    since, until = (parse_moment(side) if side.strip() else None for side in (start, end))
    if since is not None and until is not None and since >= until:
        raise ValueError(f"the range {text!r} ends before it starts")
    return since, until


def of_rows(store: Store, rows: list[RunRow]) -> list[Observation]:
    """Observe stored runs. Spans are slow to read, so the result is kept until the row changes."""
    keys = {hash(row): row for row in rows}
    with _remembering:
        known = _remembered.setdefault(store, OrderedDict())
        found = {key: known[key] for key in keys if key in known}
    missing = [key for key in keys if key not in found]
    for first in range(0, len(missing), _LOADED_AT_ONCE):
        batch = missing[first : first + _LOADED_AT_ONCE]
        loaded = store.load([keys[key] for key in batch])
        runs = {(run.caller.tenant, run.otel_trace_id, run.root_id): run for run in loaded}
        for key in batch:
            row = keys[key]
            if run := runs.get((row.tenant, row.otel_trace_id, row.root_id)):
                found[key] = of_run(run)
    with _remembering:
        for key, observed in found.items():
            known[key] = observed
            known.move_to_end(key)
        excess = sum(map(_size, known.values())) - _REMEMBERED if missing else 0
        while excess > 0:
            excess -= _size(known.popitem(last=False)[1])
    return [found[key] for key in keys if found.get(key)]


def _size(observed: Observation) -> int:
    works = [sample.work for sample in observed.values() if sample.work]
    has_text = any(use.turn for work in works for use in work.uses)
    return _FOR_TEXT * has_text + sum(1 + len(work.uses) for work in works)


def _sample(work: Work, first_token_ms: float | None) -> Sample:
    if work.error:
        return Sample(None, None, None, 1, None, work)
    cost = None if work.lacks_a_cost else work.cost
    return Sample(work.latency, work.tokens, cost, 0, first_token_ms, work)
