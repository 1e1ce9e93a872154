"""The savings of stored runs. They are worked out when asked for, so ingest pays nothing."""

import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

from otel_koji.runs.model import Caller, Run
from otel_koji.store import RunFilter, RunRow, Store
from otel_koji_collector.savings.analysis import Analysis
from otel_koji_collector.savings.report import Saving, Savings

NEWEST = 1000  # runs that are read, unless more or fewer are asked for
_NEWEST_IN_BRIEF = 300
_PAGE = 1000
_SPANS_AT_ONCE = 300  # an agent's span can take 100 kB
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
    # The rows name their tenant and change with their runs, so an equal key means an equal answer.
    key = tuple(map(hash, rows)), cursor is not None
    if (known := _reports.get(store, OrderedDict()).get(key)) is not None:
        return known
    with _analysing:
        reports = _reports.setdefault(store, OrderedDict())
        if key not in reports:
            analysis = Analysis(store.settings)
            for run in loaded(store, rows):
                analysis.add(run)
            reports[key] = analysis.report(truncated=cursor is not None)
            if len(reports) > _REMEMBERED:
                reports.popitem(last=False)
        return reports[key]


def largest(store: Store, caller: Caller | None, chosen: RunFilter) -> Saving | None:
    """Return the largest item of fewer runs, for a page that must load quickly."""
    return next(iter(of_store(store, caller, chosen, _NEWEST_IN_BRIEF).items), None)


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
