"""How a model's cost and time depend on its tokens, learnt from the calls being compared."""

import math
from collections.abc import Callable, Sequence
from operator import mul

from otel_koji_collector.comparison.work import Use

Vector = Sequence[float]
Figure = Callable[[Use], float]

# What is assumed where the calls are too alike to tell. Prices are relative to plain input, for
# plain input, cache reads, cache writes and output.
_USUAL_RATES = (1, 0.1, 1.25, 4)
# The power to which time follows output, input and the part of input not cached; and how surely.
WRITING = ((0.9, 0.1, 0.1), (0.35, 0.3, 0.3))
READING = ((0.0, 0.3, 0.3), (1e-6, 0.4, 0.4))
_MOST_CALLS = 600  # a side; more would add time and no precision that matters
_STANDARD_ERRORS = 2.5


def billed(use: Use) -> Vector:
    plain = max(use.prompt - use.cache_read - use.cache_write, 0)
    return plain, use.cache_read, use.cache_write, use.completion


def rates(uses: Sequence[Use]) -> Vector:
    """Dollars for each of `billed`. A price is linear, so varied calls give it exactly."""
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
    """The logarithms of what a call's time may follow."""
    cached = min(use.cache_read / use.prompt, 1) if use.prompt else 0
    per_call = use.completion / use.count, use.prompt / use.count
    return (*map(math.log1p, per_call), math.log(1 - 0.9 * cached))


def powers(
    sides: Sequence[Sequence[Use]],
    time: Figure,
    assumed: tuple[Vector, Vector],
    shift: tuple[Vector, float] | None,
) -> Vector:
    """The power, from 0 to 1, to which time follows each of `sizes`.

    It is fitted within each side, where the model's speed is the same. `shift` is how the sizes
    and the time's logarithm moved between the sides: if the fit's error allows the sizes to
    explain all of that, they do, as speed is blamed only on evidence.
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
    # A few stalled calls say nothing of tokens, and would drown what the others say.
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
    # A power within its error counts for nothing. Input seldom matters much, so its powers rise
    # from zero gradually: one that only just passed has usually been overestimated.
    margins = [_STANDARD_ERRORS * math.sqrt(spread[n][n]) for n in range(len(found))]
    return [
        min(power - (0.7 * margin**2 / power if n else 0), 1) if power > margin else 0
        for n, (power, margin) in enumerate(zip(found, margins, strict=True))
    ]


def _fit(
    rows: Sequence[Vector], values: Vector, assumed: Vector, doubt: Vector
) -> tuple[Vector, list[list[float]], float]:
    """Least squares from a normal prior: coefficients, their covariance, and the noise."""
    columns = list(zip(*rows, strict=True))
    gram = [[_dot(a, b) for b in columns] for a in columns]
    moments = [_dot(column, values) for column in columns]
    found, spread, noise = assumed, gram, 0.0
    for _ in range(3):
        errors = sum((y - _dot(found, x)) ** 2 for x, y in zip(rows, values, strict=True))
        noise = max(errors / len(rows), 1e-8)
        precision = [[cell / noise for cell in row] for row in gram]
        for n, each in enumerate(doubt):
            precision[n][n] += each**-2
        spread = _inverse(precision)
        pulls = [m / noise + a * d**-2 for m, a, d in zip(moments, assumed, doubt, strict=True)]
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
