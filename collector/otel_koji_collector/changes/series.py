"""One figure over time, with each run scored against the usual runs of its own job."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import mul
from statistics import fmean, median
from typing import Literal, NamedTuple

from otel_koji_collector.changes.history import Column, History, Key
from otel_koji_collector.comparison.measures import SMALLEST_STEP
from otel_koji_collector.comparison.significance import p95

# `level` follows the usual run. `tail` follows how many runs are far above it, which shows a large
# change in a few runs. `rate` follows failures.
Kind = Literal["level", "tail", "rate"]

MIN_RUNS = 40  # in a series
_MIN_JOB_RUNS = 8  # rarer names are scored together
_MAX_OWN_SERIES = 6  # the busiest jobs of a place are also searched one by one
_MAX_PLACES = 40  # those with the most time and cost
_MIN_EVENTS = 8  # failures, or runs in the tail
# Scores are cut off at 2.5 standard deviations, so that a stalled run counts as a slow one. They
# always reach a factor of e^1.2, about 3.3, so that a step in a steady figure keeps its size.
_DEVIATIONS, _MIN_REACH = 2.5, 1.2
_MIN_VARIANCE = 0.05**2  # so that a figure that never varies does not outweigh all others
_ALIGNING_ROUNDS = 3
_TAIL_FACTOR = 3  # a run in the tail is above its job's p95, and this many times its median


class Scale(NamedTuple):
    """Turns one job's values into scores: for a level, the logarithm relative to the median."""

    kind: Kind
    offset: float  # added before the logarithm, or the edge of the tail
    centre: float
    reach: float  # of a level's score; for the others, the rate that makes a score of 1
    weight: float = 1  # the inverse of the scores' variance
    mean: float = 0  # of a level's scores, which is taken off them

    def scores(self, values: Sequence[float]) -> list[float]:
        _, offset, centre, reach, _, mean = self
        if self.kind != "level":
            return [((value > offset) - centre) / reach for value in values]
        logs = (math.log(value + offset) - centre for value in values)
        return [(reach if x > reach else -reach if x < -reach else x) - mean for x in logs]


@dataclass
class Series:
    """Mean scores by period. Periods without runs are left out."""

    key: Key
    kind: Kind
    job: str | None  # None is all jobs that have the place
    scales: dict[str, Scale]  # by job
    times: list[int]  # the start of each period
    counts: list[int]
    means: list[float]
    variances: list[float]  # of each mean
    noise: float  # the part of the scores' variance that lies within a period


class _Sums(NamedTuple):
    """The runs of one period, each weighted by its job's `Scale.weight`."""

    runs: int
    weight: float
    scores: float
    squares: float


def all_series(history: History, period_ms: int) -> Iterator[Series]:
    for key in _largest_keys(history):
        by_job = _by_job(history, history.columns[key])
        kinds: list[Kind] = ["rate"] if key[1] == "failures" else ["level"]
        for kind in (*kinds, "tail") if key[1] in ("latency", "cost") else kinds:
            scales = _scales(kind, key[1], {job: values for job, (_, values) in by_job.items()})
            sums = {job: _sums(*by_job[job], scale, period_ms) for job, scale in scales.items()}
            if kind == "level" and len(sums) > 1:
                _align(scales, sums)
            busiest = sorted(sums, key=lambda job: -len(by_job[job][0]))[:_MAX_OWN_SERIES]
            for job in [None, *busiest] if len(sums) > 1 and kind != "tail" else [None]:
                own = scales if job is None else {job: scales[job]}
                if sum(len(by_job[name][0]) for name in own) >= MIN_RUNS:
                    yield _series(key, kind, job, own, [sums[name] for name in own])


def scored_runs(series: Series, history: History) -> list[tuple[int, float]]:
    """The start and the score of each of the series' runs in this history, oldest first."""
    if series.key not in history.columns:
        return []
    runs = []
    for number, value in zip(*history.columns[series.key], strict=True):
        job = history.jobs[number]
        if scale := series.scales.get(job) or (series.job is None and series.scales.get("")):
            runs.append((history.times[number], scale.scores([value])[0]))
    return runs


def _largest_keys(history: History) -> list[Key]:
    shares: dict[str | None, float] = defaultdict(float)
    totals = {key: sum(column.values) for key, column in history.columns.items()}
    for (place, metric), total in totals.items():
        shares[place] += total / (totals.get((None, metric)) or total or 1)
    places = sorted(shares, key=lambda place: -shares[place])[:_MAX_PLACES]
    return [key for key, total in totals.items() if total and key[0] in places]


def _by_job(history: History, column: Column) -> dict[str, tuple[list[int], list[float]]]:
    grouped: dict[str, tuple[list[int], list[float]]] = defaultdict(lambda: ([], []))
    jobs, sizes, times = history.jobs, history.runs_of_job, history.times
    for number, value in zip(*column, strict=True):
        own = grouped[job if sizes[job := jobs[number]] >= _MIN_JOB_RUNS else ""]
        own[0].append(times[number])
        own[1].append(value)
    return grouped


def _scales(kind: Kind, metric: str, by_job: dict[str, list[float]]) -> dict[str, Scale]:
    if kind == "level":
        return {job: _level(metric, values) for job, values in by_job.items() if any(values)}
    edges = dict.fromkeys(by_job, 0.5)
    if kind == "tail":
        edges = {job: max(p95(sorted(v)), _TAIL_FACTOR * median(v)) for job, v in by_job.items()}
    events = {job: sum(value > edges[job] for value in by_job[job]) for job in by_job}
    if sum(events.values()) < _MIN_EVENTS:
        return {}
    rate = min(sum(events.values()) / sum(map(len, by_job.values())), 0.9)
    # Rates swing about twice as far by the day as levels do. With this unit the same shapes fit.
    unit = 2 * rate
    return {
        job: Scale(kind, edges[job], events[job] / len(values), unit, unit**2 / rate / (1 - rate))
        for job, values in by_job.items()
    }


def _level(metric: str, values: list[float]) -> Scale:
    # The offset keeps zeros, and differences too small to matter, from becoming large logarithms.
    offset = max(SMALLEST_STEP[metric], 0.02 * (median(values) or fmean(values)))
    logs = [math.log(value + offset) for value in values]
    centre = median(logs)
    deviation = 1.48 * median(abs(x - centre) for x in logs)  # robust, and the usual one if normal
    scale = Scale("level", offset, centre, max(_DEVIATIONS * deviation, _MIN_REACH))
    scores = scale.scores(values)
    mean = fmean(scores)
    variance = sum(map(mul, scores, scores)) / len(scores) - mean**2
    return scale._replace(weight=1 / max(variance, _MIN_VARIANCE), mean=mean)


def _sums(times: list[int], values: list[float], scale: Scale, period_ms: int) -> dict[int, _Sums]:
    periods = defaultdict(list)
    for time, score in zip(times, scale.scores(values), strict=True):
        periods[time - time % period_ms].append(score)
    w = scale.weight
    return {
        start: _Sums(len(own), w * len(own), w * sum(own), w * sum(map(mul, own, own)))
        for start, own in periods.items()
    }


def _align(scales: dict[str, Scale], sums: dict[str, dict[int, _Sums]]) -> None:
    """Shift each job's scores so that they agree with those of the other jobs at the same times.

    A job that runs mostly at busy hours, or mostly after a step, has those in its own mean. A
    shift of traffic to it would then move the series.
    """
    shifts = dict.fromkeys(sums, 0.0)
    for _ in range(_ALIGNING_ROUNDS):
        totals: dict[int, float] = defaultdict(float)
        weights: dict[int, float] = defaultdict(float)
        for job, periods in sums.items():
            for start, own in periods.items():
                totals[start] += own.scores - shifts[job] * own.weight
                weights[start] += own.weight
        for job, periods in sums.items():
            excess = sum(s.scores - s.weight * totals[t] / weights[t] for t, s in periods.items())
            shifts[job] = excess / sum(own.weight for own in periods.values())
    for job, by in shifts.items():
        scales[job] = scales[job]._replace(mean=scales[job].mean + by)
        sums[job] = {
            start: _Sums(
                runs, weight, total - by * weight, squares - by * (2 * total - by * weight)
            )
            for start, (runs, weight, total, squares) in sums[job].items()
        }


def _series(
    key: Key, kind: Kind, job: str | None, scales: dict[str, Scale], jobs: list[dict[int, _Sums]]
) -> Series:
    times = sorted({start for periods in jobs for start in periods})
    sums = [
        _Sums(*map(sum, zip(*(p[start] for p in jobs if start in p), strict=True)))
        for start in times
    ]
    counts = [period.runs for period in sums]
    within = sum(period.squares - period.scores**2 / period.weight for period in sums)
    # Ten imagined runs of the overall variance steady the estimate where periods have one run.
    noise = (within + 10) / (sum(counts) - len(counts) + 10)
    means = [period.scores / period.weight for period in sums]
    variances = [noise / period.weight for period in sums]
    return Series(key, kind, job, scales, times, counts, means, variances, noise)
