"""Narrow the start of a step from a period to a moment, from the runs around it."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

from otel_koji_collector.changes.history import History
from otel_koji_collector.changes.series import scored_runs
from otel_koji_collector.changes.steps import Step

_BINS = 6  # each side's scores are divided at this many quantiles
_LEARNT_FROM = 2000  # the nearest runs on each side
_UNLIKELY = 0.002  # the chance that the start lies before `earliest_ms`, or after `latest_ms`


class Start(NamedTuple):
    at_ms: int
    earliest_ms: int
    latest_ms: int


def start_of(step: Step, history: History, nearby: History, period_ms: int) -> Start:
    """The median of the possible starts, each weighted by how well it explains the runs.

    `nearby` holds the runs between the step's earliest and latest start, perhaps more densely.
    """
    every = _less_the_rhythm(step, history, period_ms)
    split = bisect_left(every, (step.start_ms,))
    evidence = _likelihood_ratio(
        [score for _, score in every[:split][-_LEARNT_FROM:]],
        [score for _, score in every[split:][:_LEARNT_FROM]],
    )
    runs = every if nearby is history else _less_the_rhythm(step, nearby, period_ms)
    runs = [run for run in runs if step.earliest_ms <= run[0] < step.latest_ms]
    # For each gap between runs, the log-likelihood that the step began in it.
    fits = list(accumulate((-evidence(score) for _, score in runs), initial=0.0))
    edges = [step.earliest_ms, *(time for time, _ in runs), step.latest_ms]
    best = max(fits)
    chances = list(
        accumulate(
            math.exp(fit - best) * (end - start + 1)
            for fit, (start, end) in zip(fits, pairwise(edges), strict=True)
        )
    )
    low, middle, high = (
        bisect_left(chances, share * chances[-1]) for share in (_UNLIKELY, 0.5, 1 - _UNLIKELY)
    )
    # The middle of that gap; but after a long pause, shortly before the first run that changed.
    last, first = edges[middle : middle + 2]
    return Start(first - min(first - last, period_ms) // 2, edges[low], edges[high + 1])


def _less_the_rhythm(step: Step, history: History, period_ms: int) -> list[tuple[int, float]]:
    """Each run's start, and how far its score lies from what its period would usually have."""
    is_level = step.series.kind == "level"
    return [
        (time, score - expected if is_level else score > 0)
        for time, score in scored_runs(step.series, history)
        if (expected := step.expected.get(time - time % period_ms)) is not None
    ]


def _likelihood_ratio(before: list[float], after: list[float]) -> Callable[[float], float]:
    """How much likelier a score is after the step than before it, as a logarithm.

    It is read from histograms, so it suits a shift in all runs and a jump in a few alike.
    """
    sides = sorted(before), sorted(after)
    edges = sorted({s[len(s) * n // _BINS] for s in sides if s for n in range(1, _BINS)})
    old, new = (Counter(bisect_left(edges, score) for score in side) for side in sides)
    # One imagined run in each bin keeps an empty bin from ruling a start out.
    ratios = [
        math.log((new[n] + 1) / (len(after) + _BINS) / (old[n] + 1) * (len(before) + _BINS))
        for n in range(len(edges) + 1)
    ]
    return lambda score: ratios[bisect_left(edges, score)]
