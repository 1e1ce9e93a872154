"""The shapes that a figure may follow by the day and by the week without having changed."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, WEEK_MS

_SATURDAY = 48  # the hour of the week at which it begins in UTC; Unix time began on a Thursday
_WEEKEND_HOURS = 48
_QUIET = 0.8  # two days with less than this part of the usual traffic are a weekend
_FEWEST_HOURS = 5 * 24  # needed to tell quiet days from usual ones

# How large each shape usually is, as the standard deviation of a figure's logarithm. A shape that
# the data show clearly is fitted whatever its size. These decide only where the data cannot tell
# it from a step, as on a store's first day or first Saturday: there, only a larger step is found.
_DAILY, _TWICE_DAILY, _WEEKEND, _FAR_WEEKEND, _SLOW = 0.15, 0.07, 0.1, 0.05, 0.5
HOUR_OF_DAY = 0.08


class Shape(NamedTuple):
    values: Sequence[float]  # one for each period
    usual_size: float


class Rhythm:
    """When an agent is busy, learnt from its number of runs in each hour."""

    def __init__(self, hourly_runs: Mapping[int, int]) -> None:
        first, last = min(hourly_runs, default=0), max(hourly_runs, default=0)
        hours = range(first // HOUR_MS, last // HOUR_MS + 1)
        runs, seen = Counter[int](), Counter[int]()
        for hour in hours:
            runs[hour % 24] += hourly_runs.get(hour * HOUR_MS, 0)
            seen[hour % 24] += 1
        usual = [runs[hour] / (seen[hour] or 1) for hour in range(24)]
        self._load = [count * 24 / (sum(usual) or 1) - 1 for count in usual]
        # The hour of the week at which the weekend may begin, with its usual size. Unless two
        # quiet days show the time zone, it may be that of Europe, of East Asia or of America.
        self._weekends = {
            _SATURDAY: _WEEKEND,
            _SATURDAY - 9: _FAR_WEEKEND,
            _SATURDAY + 7: _FAR_WEEKEND,
        }
        if len(hours) >= _FEWEST_HOURS:
            actual, expected = [0.0] * 168, [0.0] * 168
            for hour in hours[1:-1]:  # the first and the last are incomplete
                actual[hour % 168] += hourly_runs.get(hour * HOUR_MS, 0)
                expected[hour % 168] += usual[hour % 24]
            start = max(range(168), key=lambda n: _two_days(expected, n) - _two_days(actual, n))
            if _two_days(actual, start) < _QUIET * _two_days(expected, start):
                self._weekends = {start: _WEEKEND, _SATURDAY: _WEEKEND}

    def is_weekend(self, time_ms: int) -> bool:
        return _is_within(time_ms, next(iter(self._weekends)))

    def shapes(self, times: Sequence[int]) -> list[Shape]:
        """Daily waves, the weekend, and the weekend's missing peak."""
        shapes = [*_waves(times, DAY_MS, _DAILY), *_waves(times, DAY_MS // 2, _TWICE_DAILY)]
        for start, size in self._weekends.items():
            shapes.append(Shape([float(_is_within(time, start)) for time in times], size))
        peak = [self.is_weekend(time) * self._load[time // HOUR_MS % 24] for time in times]
        return [shape for shape in (*shapes, Shape(peak, _WEEKEND)) if any(shape.values)]


def slow_shapes(times: Sequence[int]) -> list[Shape]:
    """A steady drift and a wave that takes a week. Neither has a time at which it began."""
    drift = [(time - times[0]) / (times[-1] - times[0]) for time in times]
    return [Shape(drift, _SLOW), *_waves(times, WEEK_MS, _SLOW)]


def _waves(times: Sequence[int], period_ms: int, size: float) -> list[Shape]:
    angles = [math.tau * (time % period_ms) / period_ms for time in times]
    return [Shape(list(map(wave, angles)), size) for wave in (math.sin, math.cos)]


def _is_within(time_ms: int, weekend_start: int) -> bool:
    return (time_ms // HOUR_MS - weekend_start) % 168 < _WEEKEND_HOURS


def _two_days(by_hour_of_week: Sequence[float], start: int) -> float:
    return sum(by_hour_of_week[(start + hour) % 168] for hour in range(_WEEKEND_HOURS))
