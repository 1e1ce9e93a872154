"""Requests that failed before any stage or model call.

Such a trace makes no run, since alone it cannot be told from a failed health check. Beside runs
of the same name it can, and a comparison that left it out would miss the worst regression.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from otel_koji import core
from otel_koji.runs.model import Caller, Run
from otel_koji.runs.names import general_name
from otel_koji.runs.tree import has_failed_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store import RunFilter, Store
from otel_koji.store.queries.recent_traces import without_a_run
from otel_koji_collector.comparison.observations import Observation, of_run

MOST_TRACES = 20_000  # of those without a run, for one side
_MARGIN_MS = 3_600_000  # how long before or after a side's runs one is looked for


def in_trace(spans: Sequence[Span], settings: Settings) -> list[Run]:
    """What a trace that made no run would be, if it failed."""
    if not has_failed_root(spans):
        return []
    runs = core.derive(spans, replace(settings, all_traces=True))
    return [run for run in runs if run.status == "failed"]


def in_store(
    store: Store, caller: Caller | None, chosen: RunFilter, side: list[Observation], is_cut: bool
) -> tuple[list[Run], bool]:
    """Those from the time of a side's runs, and whether there were too many traces to read."""
    starts = [work.source.start_ms for run in side if (work := run[None].work)]
    if not starts:
        return [], False
    since = max(min(starts) - (0 if is_cut else _MARGIN_MS), chosen.since_ms or 0)
    until = min(max(starts) + _MARGIN_MS, chosen.until_ms or 2**62)
    found, read = [], 0
    for spans in without_a_run(store.database, caller, since, until + _MARGIN_MS, MOST_TRACES):
        read += 1
        found += [
            run
            for run in in_trace(spans, store.settings)
            if since <= run.start_ms < until and chosen.version in (None, run.version)
        ]
    return found, read == MOST_TRACES


def like(runs: Iterable[Observation], failures: Iterable[Run]) -> list[Observation]:
    """The failures that have the name of one of these runs, each as a run with no places."""
    names = {general_name(work.source.name) for run in runs if (work := run[None].work)}
    return [{None: of_run(run)[None]} for run in failures if general_name(run.name) in names]
