"""Estimate from the compared calls how a model's cost and time depend on its tokens."""

import math
from collections.abc import Callable, Sequence
from operator import mul

from otel_koji_collector.comparison.work import Use

Vector = Sequence[float]
Figure = Callable[[Use], float]

# What is assumed where the calls are too alike to tell. Prices are relative to plain input, for
# plain input, cache reads, cache writes and output.
_USUAL_RATES = (1, 0.1, 1.25, 4)
# Time is modelled as output^a * input^b * (uncached part of the input)^c. These are the assumed
# powers and their standard deviations: for a whole call, and for the time to its first token.
WRITING = ((0.9, 0.1, 0.1), (0.35, 0.3, 0.3))
READING = ((0.0, 0.3, 0.3), (1e-6, 0.4, 0.4))
_MOST_CALLS = 600  # a side; more would add time and no precision that matters
_STANDARD_ERRORS = 2.5


def billed(use: Use) -> Vector:
    """A call's tokens of each kind that has a price of its own."""
    plain = max(use.prompt - use.cache_read - use.cache_write, 0)
    return plain, use.cache_read, use.cache_write, use.completion


def rates(uses: Sequence[Use]) -> Vector:
    """Fit the price of each kind of token in `billed`. Calls of varied sizes give it exactly."""
    uses = _thinned(uses)
    rows = [list(map(mul, billed(use), _USUAL_RATES)) for use in uses]
    weight, cost = sum(map(sum, rows)) / len(uses), sum(use.cost for use in uses) / len(uses)
    if not weight or not cost:
        return _USUAL_RATES
    scaled = [[x / weight for x in row] for row in rows]
    found, _, _ = _fit(scaled, [use.cost / cost for use in uses], (1,) * 4, (1,) * 4)
    pairs = zip(found, _USUAL_RATES, strict=True)
    return [max(factor, 0) * usual * cost / weight for factor, usual in pairs]


def sizes(use: Use) -> Vector:
    """The logarithms of a call's output, its input and the uncached part of its input."""
    cached = min(use.cache_read / use.prompt, 1) if use.prompt else 0
    per_call = use.completion / use.count, use.prompt / use.count
    return (*map(math.log1p, per_call), math.log(1 - 0.9 * cached))


def powers(
    sides: Sequence[Sequence[Use]],
    time: Figure,
    assumed: tuple[Vector, Vector],
    shift: tuple[Vector, float] | None,
) -> Vector:
    """Fit the power, from 0 to 1, to which a call's time follows each of `sizes`.

    The fit is made within each side, where the model's speed is the same. `shift` says how the
    sizes and the time's logarithm moved between the sides. If the sizes can explain that move
    within the fit's error, the powers are adjusted so that they do: the model's speed is blamed
    only when there is evidence for it.
    """
    rows: list[Vector] = []
    times: list[float] = []
    groups = [uses for side in sides if (uses := _thinned([use for use in side if use.prompt]))]
    if not groups:
        return 0, 0, 0
    for uses in groups:
        points = [(*sizes(use), math.log1p(time(use) / use.count)) for use in uses]
        centre = [sum(column) / len(points) for column in zip(*points, strict=True)]
        for point in points:
            *row, last = (x - middle for x, middle in zip(point, centre, strict=True))
            rows.append(row)
            times.append(last)
    found, spread, noise = _fit(rows, times, *assumed)
    # Fit again without calls that are three standard deviations off. A few stalls would hide how
    # the other calls depend on their tokens.
    errors = [y - _dot(found, x) for x, y in zip(rows, times, strict=True)]
    if len(kept := [n for n, error in enumerate(errors) if error**2 <= 9 * noise]) < len(rows):
        found, spread, _ = _fit([rows[n] for n in kept], [times[n] for n in kept], *assumed)
    if shift is not None:
        moved, observed = shift
        pull = [_dot(row, moved) for row in spread]
        variance = _dot(pull, moved) + noise * sum(1 / len(uses) for uses in groups)
        surplus = observed - _dot(found, moved)
        if surplus**2 <= _STANDARD_ERRORS**2 * variance:
            pairs = zip(found, pull, strict=True)
            bounded = [min(max(power + by * surplus / variance, 0), 1) for power, by in pairs]
            # Lifting a negative power to zero must not make the others explain more than all.
            explained = _dot(bounded, moved)
            overshoots = explained * observed > 0 and abs(explained) > abs(observed)
            return [power * observed / explained for power in bounded] if overshoots else bounded
    # A power smaller than its margin of error becomes zero. The two powers of the input are also
    # shrunk, because input seldom matters much and an estimate just above the margin is too high.
    margins = [_STANDARD_ERRORS * math.sqrt(spread[n][n]) for n in range(len(found))]
    return [
        min(power - (0.7 * margin**2 / power if n else 0), 1) if power > margin else 0
        for n, (power, margin) in enumerate(zip(found, margins, strict=True))
    ]


def _fit(
    rows: Sequence[Vector], values: Vector, assumed: Vector, deviations: Vector
) -> tuple[Vector, list[list[float]], float]:
    """Fit least squares with a normal prior. Return coefficients, covariance and noise variance."""
    columns = list(zip(*rows, strict=True))
    gram = [[_dot(a, b) for b in columns] for a in columns]
    moments = [_dot(column, values) for column in columns]
    found, spread, noise = assumed, gram, 0.0
    for _ in range(3):
        errors = sum((y - _dot(found, x)) ** 2 for x, y in zip(rows, values, strict=True))
        noise = max(errors / len(rows), 1e-8)
        precision = [[cell / noise for cell in row] for row in gram]
        for n, each in enumerate(deviations):
            precision[n][n] += each**-2
        spread = _inverse(precision)
        pulls = [
            m / noise + a * d**-2 for m, a, d in zip(moments, assumed, deviations, strict=True)
        ]
        found = [_dot(row, pulls) for row in spread]
    return found, spread, noise


def _inverse(matrix: list[list[float]]) -> list[list[float]]:
    """Gauss-Jordan without pivoting, which a positive definite matrix does not need."""
    size = len(matrix)
    rows = [[*row, *(float(n == m) for m in range(size))] for n, row in enumerate(matrix)]
    for n in range(size):
        pivot = max(rows[n][n], 1e-3)  # the prior keeps it above this, but for rounding
        rows[n] = [cell / pivot for cell in rows[n]]
        for m in range(size):
            if m != n:
                rows[m] = [a - rows[m][n] * b for a, b in zip(rows[m], rows[n], strict=True)]
    return [row[size:] for row in rows]


def _dot(first: Vector, second: Vector) -> float:
    return float(sum(map(mul, first, second)))


def _thinned(uses: Sequence[Use]) -> Sequence[Use]:
    return uses[:: len(uses) // _MOST_CALLS + 1]
