"""Two-sided tests of whether chance alone could make two sorted samples differ this much.

These few formulas stand in for SciPy, which would double the size of an installed collector.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

Sorted = Sequence[float]
Group = tuple[Sorted, Sorted]  # one job's values on each side; neither is empty

# From this variance of a count, the normal approximation is close and the exact sum is slow.
_NEARLY_NORMAL = 30


class Evidence(NamedTuple):
    """The result of a test. The effect is positive if the second sample is the higher."""

    p_value: float
    effect: float
    variance: float  # of the effect, if nothing changed


class Table(NamedTuple):
    """How many of each sample's members are hits, and how many members it has."""

    first_hits: int
    first: int
    second_hits: int
    second: int


def mean(values: Sorted) -> float:
    return math.fsum(values) / len(values)


def median(values: Sorted) -> float:
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


def p95(values: Sorted) -> float:
    return values[math.ceil(0.95 * len(values)) - 1]


def trimmed_mean(values: Sorted) -> float:
    """The mean without the lowest and the highest tenth."""
    cut = len(values) // 10
    return mean(values[cut : len(values) - cut])


def by_rank(groups: Sequence[Group]) -> Evidence:
    """Mann-Whitney U within each group, combined as van Elteren does.

    It uses the normal approximation, with corrections for ties and continuity. The effect is the
    chance that a value of the second sample exceeds one of the first, less a half.
    """
    surplus = variance = pairs = 0.0
    for a, b in groups:
        size = len(a) + len(b)
        wins = (sum(map(partial(bisect_left, a), b)) + sum(map(partial(bisect_right, a), b))) / 2
        ties = sum(count**3 - count for count in Counter([*a, *b]).values() if count > 1)
        surplus += (wins - len(a) * len(b) / 2) / (size + 1)
        variance += _rank_variance(len(a), len(b), ties) / (size + 1) ** 2
        pairs += len(a) * len(b) / (size + 1)
    continuity = 0.5 / (max(len(a) + len(b) for a, b in groups) + 1)
    p_value = _normal_p(max(abs(surplus) - continuity, 0), variance)
    return Evidence(p_value, surplus / pairs, variance / pairs**2)


def by_rank_of_few(groups: Sequence[Group]) -> Evidence:
    """As `by_rank`, with a p-value that stays close to the exact one for a dozen values.

    When so few hardly overlap, the normal approximation is ten times too large or more, and a
    t-test of the ranks about as much too small. This takes the mean of their squared scores.
    """
    evidence = by_rank(groups)
    if not 1e-100 < evidence.p_value < 0.01:
        return evidence
    z = NormalDist().inv_cdf(evidence.p_value / 2)
    free = sum(len(a) + len(b) - 1 for a, b in groups)
    explained = min(z**2 / free, 0.75)  # the most that ranks without ties can reach
    from_t = max(-(free - 1.5) * math.log1p(-explained), z**2)
    return evidence._replace(p_value=_normal_p(math.sqrt((z**2 + from_t) / 2), 1))


def rank_p(a: Sorted, b: Sorted) -> float:
    return by_rank([(a, b)]).p_value


def best_rank_p(first: int, second: int) -> float:
    """What `rank_p` gives when samples of these sizes do not overlap at all."""
    return _normal_p(first * second / 2 - 0.5, _rank_variance(first, second, 0))


def _rank_variance(first: int, second: int, ties: int) -> float:
    size = first + second
    return first * second / 12 * (size + 1 - ties / (size * (size - 1)))


def _normal_p(distance: float, variance: float) -> float:
    return math.erfc(distance / math.sqrt(2 * variance)) if variance > 1e-15 else 1.0


def by_tail(groups: Sequence[Group]) -> Evidence:
    """Test whether one sample holds more than its share of each group's largest 5%."""
    tables = []
    for a, b in groups:
        edge = p95(sorted([*a, *b]))
        # Values on the edge go with the tail only if nothing lies beyond it.
        cut = bisect_right if max(a[-1], b[-1]) > edge else bisect_left
        tables.append(Table(len(a) - cut(a, edge), len(a), len(b) - cut(b, edge), len(b)))
    return by_count(tables)


def by_rate(groups: Sequence[Group]) -> Evidence:
    """Test samples of zeros and ones."""
    return by_count([Table(round(sum(a)), len(a), round(sum(b)), len(b)) for a, b in groups])


def by_count(tables: Sequence[Table]) -> Evidence:
    """Fisher's exact test, over one table for each group. The effect is a difference of rates.

    The p-value is the chance of every total of hits that is no likelier than the one seen.
    """
    surplus = variance = weight = 0.0
    for first_hits, first, second_hits, second in tables:
        size, rate = first + second, (first_hits + second_hits) / (first + second)
        surplus += second_hits - second * rate
        variance += first * second * rate * (1 - rate) / (size - 1)
        weight += first * second / size
    if len(tables) > 1 and variance > _NEARLY_NORMAL:
        p_value = _normal_p(max(abs(surplus) - 0.5, 0), variance)
    else:
        chances = reduce(_chances_of_sum, map(_chances, tables))
        seen = chances[sum(table.first_hits for table in tables)] * (1 + 1e-7)
        p_value = min(sum(chance for chance in chances.values() if chance <= seen), 1.0)
    return Evidence(p_value, surplus / weight, variance / weight**2)


def fisher_p(first_hits: int, first: int, second_hits: int, second: int) -> float:
    return by_count([Table(first_hits, first, second_hits, second)]).p_value


def difference_p(first: Evidence, second: Evidence) -> float:
    """Test whether two independent effects of the same kind differ."""
    return _normal_p(abs(first.effect - second.effect), first.variance + second.variance)


def _chances(table: Table) -> dict[int, float]:
    """The chance of each number of hits in the first sample, if the hits fell at random."""
    hits, first, second = table.first_hits + table.second_hits, table.first, table.second
    total = _log_choose(first + second, hits)
    return {
        taken: math.exp(_log_choose(first, taken) + _log_choose(second, hits - taken) - total)
        for taken in range(max(0, hits - second), min(first, hits) + 1)
    }


def _chances_of_sum(first: dict[int, float], second: dict[int, float]) -> dict[int, float]:
    chances: dict[int, float] = defaultdict(float)
    for (a, chance_a), (b, chance_b) in product(first.items(), second.items()):
        chances[a + b] += chance_a * chance_b
    return chances


def _log_choose(size: int, taken: int) -> float:
    return math.lgamma(size + 1) - math.lgamma(taken + 1) - math.lgamma(size - taken + 1)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction: the chance of any false alarm stays within the threshold."""
    corrected, floor = [1.0] * len(p_values), 0.0
    for place, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        corrected[index] = floor = min(max(floor, p_values[index] * (len(p_values) - place)), 1.0)
    return corrected
