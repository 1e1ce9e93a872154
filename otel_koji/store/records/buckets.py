"""The sums and the latency histogram of one name in one period."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from operator import add

import msgspec

TIMED = (
    "count",
    "errors",
    "total_ms",
    "placed",  # runs whose places are known, which those of version 1 are not
    "outside",  # those of `count` that were a place but no stage
    "doubted",  # runs, or for a stage or model its calls
    "partial",  # those of them whose cost is incomplete
    "critical_ms",
    "critical_calls_ms",
    "critical_own_ms",
    "streamed_tokens",
    "writing_ms",  # from the first of those tokens to the last
)
USAGE = (
    "calls",
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_tokens",
    "total_tokens",
    "priced",
    "unpriced",
    "cost_usd",
    "estimated",
    "energy_kwh_min",
    "energy_kwh_max",
    "carbon_kgco2eq_min",
    "carbon_kgco2eq_max",
)
SUMS = TIMED + USAGE
TOKENS = USAGE[2:8]
_TIMED = len(TIMED)

# Durations below this have a bin each; above it bins are 2% wide, so a middle is within 1%.
_EXACT_MS = 50
_GROWTH = math.log(1.02)

Usage = tuple[float, ...]
_UNUSED: Usage = (0,) * len(USAGE)


class Bucket:
    __slots__ = ("histogram", "timed", "usage")

    def __init__(self) -> None:
        self.timed: list[float] = [0] * _TIMED
        self.usage: Usage = _UNUSED
        self.histogram: dict[int, int] = defaultdict(int)

    def time(self, sign: int, duration_ms: int | None, failed: int) -> None:
        timed = self.timed
        timed[0] += sign
        timed[1] += sign * failed
        if duration_ms is not None:
            timed[2] += sign * duration_ms
            self.histogram[bin_of(duration_ms)] += sign

    def doubt(self, sign: int, partial: int) -> None:
        self.timed[5] += sign
        self.timed[6] += sign * partial

    def place(self, sign: int, ms: int, calls_ms: int, own_ms: int) -> None:
        timed = self.timed
        timed[7] += sign * ms
        timed[8] += sign * calls_ms
        timed[9] += sign * own_ms

    def stream(self, tokens: int, tokens_per_second: float) -> None:
        self.timed[10] += tokens
        self.timed[11] += tokens * 1000 / tokens_per_second

    def count(self, name: str, amount: int) -> None:
        self.timed[TIMED.index(name)] += amount

    def use(self, usage: Sequence[float]) -> None:
        self.usage = tuple(usage if self.usage is _UNUSED else map(add, self.usage, usage))

    def absorb(self, other: "Bucket") -> None:
        self.timed = list(map(add, self.timed, other.timed))
        if other.usage is not _UNUSED:
            self.use(other.usage)
        self._count(other.histogram.items())

    def absorb_row(self, sums: Sequence[float], histogram: str | None) -> None:
        numbers = iter(msgspec.json.decode(f"[{histogram or ''}]"))
        self.timed = list(map(add, self.timed, sums))
        self.use(sums[_TIMED:])
        self._count(zip(numbers, numbers, strict=True))

    def _count(self, bins: Iterable[tuple[int, int]]) -> None:
        histogram = self.histogram
        for index, count in bins:
            histogram[index] += count

    @property
    def sums(self) -> tuple[float, ...]:
        return (*self.timed, *self.usage)

    @property
    def is_empty(self) -> bool:
        return not self.timed[0] and not self.usage[0]

    def percentiles(self, *fractions: float) -> list[float | None]:
        """By nearest rank."""
        bins = sorted(self.histogram)
        ranks = list(accumulate(map(self.histogram.__getitem__, bins)))
        if not ranks or ranks[-1] <= 0:
            return [None] * len(fractions)
        wanted = (math.ceil(round(fraction * ranks[-1], 9)) for fraction in fractions)
        return [_middle(bins[bisect_left(ranks, rank)]) for rank in wanted]


def bin_of(duration_ms: int) -> int:
    if duration_ms < _EXACT_MS:
        return duration_ms
    return _EXACT_MS + int(math.log(duration_ms / _EXACT_MS) / _GROWTH)


def _middle(index: int) -> float:
    if index < _EXACT_MS:
        return index
    return round(_EXACT_MS * math.exp((index - _EXACT_MS + 0.5) * _GROWTH), 1)
