"""Find the odd run that used so much that it would decide its side's mean alone."""

from dataclasses import replace
from typing import Literal

from otel_koji_collector.comparison import significance, wording
from otel_koji_collector.comparison.jobs import by_job
from otel_koji_collector.comparison.measures import MIN_SAMPLES
from otel_koji_collector.comparison.observations import Observation, source_of
from otel_koji_collector.comparison.results import Runaway

# A runaway uses this many times the p95 of its job, and this share of its side's total.
_TIMES_P95, _SHARE = 5, 0.05
# One is allowed for each hundred runs, up to three. More are a tail, which the tests must see.
_RUNS_FOR_EACH, _MOST = 100, 3


def without_runaways(
    runs: list[Observation], side: Literal["before", "after"]
) -> tuple[list[Observation], list[Runaway]]:
    """Return the runs, with the tokens and cost of runaways made unknown, and the runaways."""
    found: dict[int, Runaway] = {}
    for metric in ("cost", "tokens"):
        for run, value, share in _runaways(runs, metric):
            if (source := source_of(run)) and id(run) not in found:
                runaway = Runaway(side, metric, source.trace_id, source.run_id, value, share)
                runaway.sentence = wording.runaway(runaway)
                found[id(run)] = runaway
    kept = [
        {place: replace(sample, tokens=None, cost=None) for place, sample in run.items()}
        if id(run) in found
        else run
        for run in runs
    ]
    return kept, list(found.values())


def _runaways(runs: list[Observation], metric: str) -> list[tuple[Observation, float, float]]:
    def value(run: Observation) -> float:
        return (getattr(run[None], metric) or 0) if None in run else 0

    total, far_out = sum(map(value, runs)), []
    for own in by_job(runs).values():
        # The largest is left out, because in a small job it would be the p95 itself.
        usual = sorted(filter(None, map(value, own)))[:-1]
        if len(usual) >= MIN_SAMPLES - 1:
            edge = _TIMES_P95 * significance.p95(usual)
            far_out += [(run, value(run), value(run) / total) for run in own if value(run) > edge]
    large = [found for found in far_out if found[2] >= _SHARE]
    return large if len(large) <= min(1 + len(runs) // _RUNS_FOR_EACH, _MOST) else []
