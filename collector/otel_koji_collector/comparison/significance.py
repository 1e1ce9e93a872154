"""Could chance alone have made two samples differ this much? Samples are sorted; tests two-sided.

These few formulas stand in for SciPy, which would double the size of an installed collector.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from functools import partial

Sorted = Sequence[float]


def mean(values: Sorted) -> float:
    return math.fsum(values) / len(values)


def median(values: Sorted) -> float:
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


def p95(values: Sorted) -> float:
    return values[math.ceil(0.95 * len(values)) - 1]


def rank_p(a: Sorted, b: Sorted) -> float:
    """Mann-Whitney U, by the normal approximation with corrections for ties and continuity."""
    wins = (sum(map(partial(bisect_left, a), b)) + sum(map(partial(bisect_right, a), b))) / 2
    ties = sum(count**3 - count for count in Counter([*a, *b]).values() if count > 1)
    return _rank_p(wins, len(a), len(b), ties)


def best_rank_p(first: int, second: int) -> float:
    """What `rank_p` gives when samples of these sizes do not overlap at all."""
    return _rank_p(0, first, second, 0)


def _rank_p(wins: float, first: int, second: int, ties: int) -> float:
    size = first + second
    variance = first * second / 12 * (size + 1 - ties / (size * (size - 1)))
    if variance <= 0:
        return 1.0
    distance = max(abs(wins - first * second / 2) - 0.5, 0)
    return math.erfc(distance / math.sqrt(2 * variance))


def tail_p(a: Sorted, b: Sorted) -> float:
    """Whether one sample holds more than its share of the largest twentieth of both."""
    edge = p95(sorted([*a, *b]))
    # Values on the edge go with the tail only if nothing lies beyond it.
    cut = bisect_right if max(a[-1], b[-1]) > edge else bisect_left
    return fisher_p(len(a) - cut(a, edge), len(a), len(b) - cut(b, edge), len(b))


def shift_p(a: Sorted, b: Sorted) -> float:
    """For a mean, which moves with the bulk of a sample or with its tail alone."""
    return min(rank_p(a, b) / 0.9, tail_p(a, b) / 0.1, 1.0)  # a weighted Bonferroni bound


def rate_p(a: Sorted, b: Sorted) -> float:
    """For samples of zeros and ones."""
    return fisher_p(round(sum(a)), len(a), round(sum(b)), len(b))


def fisher_p(first_hits: int, first: int, second_hits: int, second: int) -> float:
    """Fisher's exact test: the chance of every table that is no likelier than this one."""
    hits = first_hits + second_hits
    total = _log_choose(first + second, hits)

    def chance(taken: int) -> float:
        return math.exp(_log_choose(first, taken) + _log_choose(second, hits - taken) - total)

    observed = chance(first_hits) * (1 + 1e-7)
    chances = map(chance, range(max(0, hits - second), min(first, hits) + 1))
    return min(sum(each for each in chances if each <= observed), 1.0)


def _log_choose(size: int, taken: int) -> float:
    return math.lgamma(size + 1) - math.lgamma(taken + 1) - math.lgamma(size - taken + 1)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction: the chance of any false alarm stays within the threshold."""
    corrected, floor = [1.0] * len(p_values), 0.0
    for place, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        corrected[index] = floor = min(max(floor, p_values[index] * (len(p_values) - place)), 1.0)
    return corrected
