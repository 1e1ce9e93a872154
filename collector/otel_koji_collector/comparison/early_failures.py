"""Add to a side the requests that failed before any stage or model call.

They made no run, and a comparison that left them out would miss the worst regression.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from otel_koji.runs.model import Caller, Run
from otel_koji.store import RunFilter, Store
from otel_koji.store.records.early_failures import entry_of
from otel_koji_collector.comparison import observations
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.comparison.work import Source


class Requests(NamedTuple):
    runs: list[Observation]
    failed_early: list[Observation]
    is_cut: bool = False

    @property
    def every(self) -> list[Observation]:
        return self.runs + self.failed_early


def stored_side(store: Store, caller: Caller | None, chosen: RunFilter) -> Requests:
    """Read the newest runs and early failures of one stretch of time, so their ratio is true."""
    runs, is_cut = observations.newest(store, caller, chosen)
    if is_cut and runs:
        chosen = replace(chosen, since_ms=min(_source(run).start_ms for run in runs))
    failures = store.newest_early_failures(caller, chosen, observations.NEWEST + 1)
    if len(failures) > observations.NEWEST:
        failures.pop()
        runs = [run for run in runs if _source(run).start_ms >= failures[-1].start_ms]
        is_cut = True
    return Requests(runs, list(map(observed, failures)), is_cut)


def like(runs: Iterable[Observation], failures: Iterable[Run]) -> list[Observation]:
    """The failures that have the agent and the name of one of these runs."""
    known = {entry_of(source.agent_id, source.name) for source in map(_source, runs)}
    return [observed(run) for run in failures if entry_of(run.agent_id, run.name) in known]


def observed(failure: Run) -> Observation:
    """Observe an early failure. It has no places, and no id, since there is no run to show."""
    whole = observations.of_run(failure)[None]
    if whole.work:
        whole.work.source = structs.replace(whole.work.source, run_id="")
    return {None: whole}


def _source(run: Observation) -> Source:
    work = run[None].work
    assert work is not None
    return work.source
