"""Find the times at which a series moved to another level and stayed there."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise
from operator import mul
from statistics import median
from typing import NamedTuple

from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, WEEK_MS
from otel_koji_collector.changes.regression import Estimate, Fit
from otel_koji_collector.changes.rhythm import Rhythm, Shape, slow_shapes
from otel_koji_collector.changes.series import Series

# In standard errors. Trying every hour of a week in 30 series passes this by chance about once in
# a hundred weeks, and `compare` must then agree.
_THRESHOLD = 4.5
_SMALLEST_SIZE = 0.08  # as a logarithm
_MAX_STEPS = 8
_MIN_PERIODS, _MIN_RUNS = 2, 15  # on each side of a step
# A period far from the median of the four on each side is a short incident, and is left out.
_NEIGHBOURS, _SPIKE_DEVIATIONS, _SMALLEST_SPIKE = 4, 4, 0.2
_ROLLOUT_PERIODS = 6
_SLOW_MARGIN = 4  # the chi-square by which a slow shape must fit better than a step
_PLAUSIBLE = 12  # a start is ruled out if it fits worse than the best by this chi-square


class Step(NamedTuple):
    series: Series
    size: float  # in the series' scores
    strength: float  # in standard errors
    start_ms: int
    earliest_ms: int  # it may have begun anywhere from here
    latest_ms: int
    since_ms: int  # the previous step of the series, or its start
    until_ms: int | None  # the next step
    is_undone: bool  # the next step took back most of it
    expected: dict[int, float]  # by period, the mean score without it; incidents are absent


def find_steps(series: Series, rhythm: Rhythm, period_ms: int) -> list[Step]:
    if len(series.times) < 4 * _MIN_PERIODS:
        return []
    search = _Search(series, rhythm, period_ms)
    search.add_steps()
    search.join_close_steps()
    search.drop_weak_steps()
    return [step for step in search.described() if not _happened_a_week_before(step)]


class _Search:
    def __init__(self, series: Series, rhythm: Rhythm, period_ms: int) -> None:
        self.series, self.period_ms = series, period_ms
        self.starts: list[int] = []  # the number of each step's first period
        between = _variance_between_periods(series)
        weights = [1 / (variance + between) for variance in series.variances]
        hours = [time // HOUR_MS % 24 for time in series.times]
        shapes = [Shape([1.0] * len(hours), math.inf), *rhythm.shapes(series.times)]
        self.base = Fit(series.means, weights, hours).plus(shapes)
        if spikes := _spikes(self.base):
            weights = [0 if n in spikes else weight for n, weight in enumerate(weights)]
            self.base = Fit(series.means, weights, hours).plus(shapes)
        self._runs_before = [0, *accumulate(series.counts)]

    def add_steps(self) -> None:
        """Add the step that fits best, again and again. A slow shape competes with each."""
        slow = slow_shapes(self.series.times)
        while len(self.starts) < _MAX_STEPS:
            fit = self.base.plus_steps(self.starts)
            start, z = self._best(fit, self.starts)
            if z < _THRESHOLD:
                break
            if slow and fit.plus(slow).explained - fit.explained > z**2 + _SLOW_MARGIN:
                self.base, slow = self.base.plus(slow), []
            else:
                self.starts.append(start)
            for number in range(len(self.starts) if len(self.starts) > 1 or not slow else 0):
                others = self._others(number)
                self.starts[number], _ = self._best(self.base.plus_steps(others), others)

    def join_close_steps(self) -> None:
        """A change that begins within a period, or is rolled out over a few, is one step."""
        self.starts.sort()
        number = 0
        while number + 1 < len(self.starts):
            if self.starts[number + 1] - self.starts[number] <= _ROLLOUT_PERIODS:
                first, second = (
                    self._profile(n)[self.starts[n]].size for n in (number, number + 1)
                )
                if first * second > 0:
                    del self.starts[number + (abs(first) > abs(second))]
                    continue
            number += 1

    def drop_weak_steps(self) -> None:
        while self.starts:
            strengths = self._strengths()
            if min(strengths) >= _THRESHOLD:
                return
            del self.starts[strengths.index(min(strengths))]

    def described(self) -> list[Step]:
        self.starts.sort()
        series, times, steps = self.series, self.series.times, []
        fit = self.base.plus_steps(self.starts)
        profiles = [self._profile(number) for number in range(len(self.starts))]
        sizes = [profile[start].size for profile, start in zip(profiles, self.starts, strict=True)]
        edges = [0, *self.starts, len(times)]
        for n, strength in enumerate(self._strengths()):
            start, profile, size = self.starts[n], profiles[n], sizes[n]
            if abs(size) < _SMALLEST_SIZE:
                continue
            floor = profile[start].z ** 2 - _PLAUSIBLE * (profile[start].z / strength) ** 2
            near = [m for m in range(edges[n] + 1, edges[n + 2]) if profile[m].z ** 2 >= floor]
            expected = {
                times[m]: series.means[m] - fit.residuals[m] - size * (m >= start)
                for m in range(edges[n], edges[n + 2])
                # The periods at the very step can look like an incident, but they time it.
                if fit.weights[m] or abs(m - start) <= _NEIGHBOURS
            }
            is_last = n + 1 == len(self.starts)
            steps.append(
                Step(
                    series,
                    size,
                    strength,
                    times[start],
                    earliest_ms=times[near[0] - 1],
                    latest_ms=times[near[-1]] + self.period_ms,
                    since_ms=times[edges[n]] + self.period_ms * (n > 0),
                    until_ms=None if is_last else times[edges[n + 2]],
                    is_undone=not is_last and sizes[n + 1] / size < -0.5,
                    expected=expected,
                )
            )
        return steps

    def _others(self, number: int) -> list[int]:
        return self.starts[:number] + self.starts[number + 1 :]

    def _profile(self, number: int) -> list[Estimate]:
        """What this step would be at each possible start, with the others where they are."""
        return self.base.plus_steps(self._others(number)).steps()

    def _best(self, fit: Fit, others: Sequence[int]) -> tuple[int, float]:
        """The start at which one more step fits best, far enough from the others and the ends."""
        runs, estimates, best = self._runs_before, fit.steps(), (0, 0.0)
        for low, high in pairwise([0, *sorted(others), len(estimates)]):
            for start in range(low + _MIN_PERIODS, high - _MIN_PERIODS + 1):
                has_runs = runs[low] + _MIN_RUNS <= runs[start] <= runs[high] - _MIN_RUNS
                if has_runs and estimates[start].z > best[1]:
                    best = start, estimates[start].z
        return best

    def _strengths(self) -> list[float]:
        """Each step's size in standard errors, allowing for how far the level wanders anyway."""
        wander = self._wander(self.base.plus_steps(self.starts))
        return [
            self._profile(number)[start].z / math.sqrt(wander)
            for number, start in enumerate(self.starts)
        ]

    def _wander(self, fit: Fit) -> float:
        """How many times more the residuals vary over hours and days than noise would make them."""
        periods = len(fit.weights)
        day = max(min(DAY_MS // self.period_ms, periods // 7), 1)
        sums = [0, *accumulate(map(mul, fit.weights, fit.residuals))]
        weights = [0, *accumulate(fit.weights)]
        found = [1.0]
        # The estimate over days rests on few of them, so it is discounted for its own noise.
        for length, discount in ((max(day // 4, 1), 1), (day, 0.75)):
            squares = [
                (sums[n + length] - sums[n]) ** 2 / (weights[n + length] - weights[n] or 1)
                for n in range(periods - length + 1)
            ]
            blocks = periods / length
            free = max(blocks - 1 - 2 * len(self.starts), 1)  # a step has a time and a size
            found.append(discount * sum(squares) / len(squares) * blocks / free)
        return max(found)


def _variance_between_periods(series: Series) -> float:
    """How much a period's true level differs from its neighbour's. Steps hardly move a median."""
    excess = [
        ((b - a) ** 2 / 0.455 - v - w) / 2  # 0.455 is the median of a squared standard normal
        for (a, v), (b, w) in pairwise(zip(series.means, series.variances, strict=True))
    ]
    return max(median(excess), 0.02**2)


def _spikes(fit: Fit) -> set[int]:
    """The periods of short incidents that are over. One that lasts to the end may be a step."""
    values, found = fit.residuals, set()
    for n, (value, weight) in enumerate(zip(values, fit.weights, strict=True)):
        before, after = values[max(n - _NEIGHBOURS, 0) : n], values[n + 1 : n + 1 + _NEIGHBOURS]
        limit = max(_SPIKE_DEVIATIONS / math.sqrt(weight), _SMALLEST_SPIKE)
        gap = value - median([*before, value, *after])
        if after and abs(gap) > limit and (value - after[-1]) / gap > 0.5:
            found.add(n)
    return found


def _happened_a_week_before(step: Step) -> bool:
    """Whether the figure made much the same move a week earlier, which makes it a rhythm."""
    length = min(DAY_MS, step.series.times[-1] + 1 - step.start_ms)
    now = _against_the_day_before(step.series, step.start_ms, length)
    then = _against_the_day_before(step.series, step.start_ms - WEEK_MS, length)
    if now is None or then is None:
        return False
    return then / step.size >= 0.5 and (now - then) / step.size < 0.5


def _against_the_day_before(series: Series, start_ms: int, length_ms: int) -> float | None:
    """The mean difference between these periods and the same ones a day earlier."""
    numbers = {time: number for number, time in enumerate(series.times)}
    total = weights = 0.0
    for n in range(*(bisect_left(series.times, t) for t in (start_ms, start_ms + length_ms))):
        if (m := numbers.get(series.times[n] - DAY_MS)) is not None:
            weight = 1 / (series.variances[n] + series.variances[m])
            total += weight * (series.means[n] - series.means[m])
            weights += weight
    return total / weights if weights else None
