"""Weighted least squares of a series on its rhythm and on steps, in time linear in its length.

Each hour of the day has a level of its own, which is removed in closed form. The few other shapes
are made orthogonal one by one (Gram-Schmidt). A shape's usual size is a normal prior on its factor.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from itertools import accumulate
from operator import mul
from typing import NamedTuple, Self

from otel_koji_collector.changes.rhythm import HOUR_OF_DAY, Shape


class Estimate(NamedTuple):
    """A step at one period."""

    size: float
    z: float  # the size in standard errors, without its sign


class Fit:
    """What is left of a series after the shapes so far. `plus` returns a new fit."""

    def __init__(self, means: Sequence[float], weights: Sequence[float], hours: Sequence[int]):
        self.weights, self._hours = weights, hours
        self._totals: dict[int, float] = defaultdict(lambda: HOUR_OF_DAY**-2)
        for hour, weight in zip(hours, weights, strict=True):
            self._totals[hour] += weight
        self.residuals = self._less_hours(means)
        self.explained = 0.0  # as a chi-square
        self._bases: list[list[float]] = []  # each shape less those before it, at length 1
        # How much a step at each period would tell, before any shape has taken its part.
        self._information = []
        later: dict[int, float] = defaultdict(float)
        information = 0.0
        for hour, weight in zip(reversed(hours), reversed(weights), strict=True):
            information += weight - weight * (2 * later[hour] + weight) / self._totals[hour]
            later[hour] += weight
            self._information.append(information)
        self._information.reverse()

    def plus(self, shapes: Iterable[Shape]) -> Self:
        fit = copy(self)
        for shape in shapes:
            fit._add(shape)
        return fit

    def plus_steps(self, starts: Iterable[int]) -> Self:
        """A step is 0 before the period of this number, and 1 from it on."""
        size = len(self.weights)
        return self.plus(Shape([0.0] * n + [1.0] * (size - n), math.inf) for n in starts)

    def steps(self) -> list[Estimate]:
        """What one more step would be, for each period at which it could begin."""
        sums = _from_each(list(map(mul, self.weights, self.residuals)))
        return [
            Estimate(total / known, abs(total) / math.sqrt(known))
            if known > 1e-6
            else Estimate(0, 0)
            for total, known in zip(sums, self._information, strict=True)
        ]

    def _add(self, shape: Shape) -> None:
        weighted = list(map(mul, self.weights, shape.values))
        values = self._less_hours(shape.values)
        for basis in self._bases:
            part = sum(map(mul, weighted, basis))
            values = [x - part * b for x, b in zip(values, basis, strict=True)]
        length = math.sqrt(max(sum(map(mul, weighted, values)) + shape.usual_size**-2, 0))
        if length < 1e-4:
            return  # the earlier shapes already hold it
        values = [x / length for x in values]
        later = _from_each(list(map(mul, self.weights, values)))
        part = sum(map(mul, weighted, self.residuals)) / length
        self._bases = [*self._bases, values]
        self.residuals = [r - part * x for r, x in zip(self.residuals, values, strict=True)]
        self._information = [
            known - taken**2 for known, taken in zip(self._information, later, strict=True)
        ]
        self.explained += part**2

    def _less_hours(self, values: Sequence[float]) -> list[float]:
        sums: dict[int, float] = defaultdict(float)
        for hour, weight, value in zip(self._hours, self.weights, values, strict=True):
            sums[hour] += weight * value
        levels = {hour: total / self._totals[hour] for hour, total in sums.items()}
        return [value - levels[hour] for value, hour in zip(values, self._hours, strict=True)]


def _from_each(values: list[float]) -> list[float]:
    """The sum from each position to the end."""
    return list(accumulate(reversed(values)))[::-1]
