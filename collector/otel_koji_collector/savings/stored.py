"""The savings of stored runs. They are worked out when asked for, so ingest pays nothing."""

import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from otel_koji.runs.model import Caller, Run
from otel_koji.store import RunFilter, RunRow, Store
from otel_koji_collector.savings.analysis import Analysis, Traffic
from otel_koji_collector.savings.one_run import RunPrompts, of_run
from otel_koji_collector.savings.report import Savings

NEWEST = 1000  # runs that are read, unless more or fewer are asked for
_WEEK_MS = 7 * 86_400_000
_PAGE = 1000
_SPANS_AT_ONCE = 300  # an agent's span can take 100 kB
_EARLIER_RUNS, _EARLIER_SPANS = 5, 2000  # how many are read beside one run, and how large
_REMEMBERED = 16

_reports: WeakKeyDictionary[Store, OrderedDict[object, Savings]] = WeakKeyDictionary()
# One analysis runs at a time, so that many readers cannot crowd out ingest or exhaust memory.
_analysing = threading.Lock()


def of_store(
    store: Store,
    caller: Caller | None,
    chosen: RunFilter,
    limit: int = NEWEST,
    sort: str = "newest",
) -> Savings:
    """Return the savings of the first `limit` runs that match. Do not change the result."""
    rows: list[RunRow] = []
    cursor = None
    while len(rows) < limit:
        page, cursor = store.page(caller, chosen, min(limit - len(rows), _PAGE), cursor, sort)
        rows += page
        if cursor is None:
            break
    is_cut = cursor is not None
    traffic = (
        _traffic(store, caller, chosen, rows[0].started_ms) if is_cut and sort == "newest" else None
    )
    # The rows name their tenant and change with their runs, so an equal key means an equal answer.
    key = tuple(map(hash, rows)), is_cut, traffic and repr(traffic)
    if (known := _reports.get(store, OrderedDict()).get(key)) is not None:
        return known
    with _analysing:
        reports = _reports.setdefault(store, OrderedDict())
        if key not in reports:
            analysis = Analysis(store.settings)
            # Of a call that two runs recorded, the earlier run's counts, which has it in context.
            for run in loaded(store, sorted(rows, key=lambda row: row.started_ms)):
                analysis.add(run)
            reports[key] = analysis.report(truncated=is_cut, traffic=traffic)
            if len(reports) > _REMEMBERED:
                reports.popitem(last=False)
        return reports[key]


def prompts_of(store: Store, run: Run) -> RunPrompts:
    """Explain a run's prompts, against the runs of its tenant, app and agent just before it."""
    rows, _ = store.page(run.caller, RunFilter(run.agent_id, until_ms=run.start_ms), _EARLIER_RUNS)
    small = [row for row in rows if row.span_count <= _EARLIER_SPANS]
    return of_run(run, store.settings, loaded(store, small))


def _traffic(
    store: Store, caller: Caller | None, chosen: RunFilter, last_ms: int
) -> Traffic | None:
    """Count each agent's runs over the last week that matches, from the store's sums.

    A busy service's newest runs cover only minutes, which is too little for a monthly rate.
    """
    if chosen != RunFilter(chosen.agent_id, chosen.since_ms, chosen.until_ms):
        return None
    week = replace(chosen, since_ms=max(chosen.since_ms or 0, last_ms - _WEEK_MS))
    oldest, _ = store.page(caller, week, 1, sort="oldest")
    scope = week.since_ms, chosen.until_ms, chosen.agent_id
    groups = store.stats(caller, "agent", *scope, latency=False)
    runs = {agent or None: row["estimated_runs"] for agent, row in groups.items()}
    return Traffic(runs, last_ms - oldest[0].started_ms) if oldest else None


def loaded(store: Store, rows: Sequence[RunRow]) -> Iterator[Run]:
    """Yield the runs, with the spans of only a few in memory at a time."""
    batch: list[RunRow] = []
    spans = 0
    for row in rows:
        if spans >= _SPANS_AT_ONCE and row.trace_ref != batch[-1].trace_ref:
            yield from store.load(batch)
            batch, spans = [], 0
        batch.append(row)
        spans += row.span_count
    if batch:
        yield from store.load(batch)
