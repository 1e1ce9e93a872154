"""The figures that the store adds up, and what a call adds to them.

Statistics, spenders, metrics and alerts all read these fields. `tally.py` says under which names
and at which time each run and call is added.
"""

import math
from bisect import bisect_left
from functools import lru_cache
from itertools import accumulate

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from otel_koji.dialects.facts import EMBEDDING
from otel_koji.runs.model import Totals
from otel_koji.store.records.rows import CallRow

# Durations below this have a bin each; above it bins are 2% wide, so a middle is within 1%.
_EXACT_MS = 50
_GROWTH = math.log(1.02)


class Sums(Struct, gc=False):
    """Each number is a column of `koji_rollups`. `koji_spending` has those down to `cost_usd`."""

    count: int = 0  # runs, or a stage's executions, or a model's calls
    errors: int = 0  # those of them that failed
    total_ms: float = 0
    doubted: int = 0  # runs with a doubt; for a stage or a model, calls
    partial: int = 0  # those of them whose cost is incomplete
    unsampled_runs: float = 0  # an estimate of the runs that a sampler dropped
    unsampled_cost_usd: float = 0  # and of their cost
    calls: int = 0  # of any kind, failed or not
    llm_calls: int = 0  # successful chat calls
    prompt_tokens: int = 0
    completion_tokens: int = 0
    priced: int = 0  # calls with a cost
    unpriced: int = 0  # calls with token counts and no cost
    cost_usd: float = 0
    failed_calls: int = 0
    staged_calls: int = 0  # calls within a stage
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    embedding_tokens: int = 0
    total_tokens: int = 0
    estimated: int = 0  # calls with an energy estimate
    energy_kwh_min: float = 0
    energy_kwh_max: float = 0
    carbon_kgco2eq_min: float = 0
    carbon_kgco2eq_max: float = 0
    placed: int = 0  # runs whose places are known, which those of schema version 1 are not
    outside: int = 0  # those of `count` that were a place but no stage
    critical_ms: float = 0
    critical_calls_ms: float = 0
    critical_own_ms: float = 0
    streamed_tokens: int = 0
    writing_ms: float = 0  # from the first of those tokens to the last
    durations: list[int] = []  # exact, as `time` got them; `absorb` puts them into bins
    histogram: dict[int, int] = {}  # the number of durations in each bin

    def time(self, duration_ms: int | None, failed: int = 0) -> None:
        """Count one run, stage or call. One that has not ended has no duration."""
        self.count += 1
        self.errors += failed
        if duration_ms is not None:
            self.total_ms += duration_ms
            self.durations.append(duration_ms)

    def use(self, call: CallRow, sample_weight: float) -> None:
        """Add a call's tokens, cost and energy."""
        self.calls += 1
        self.failed_calls += call.failed
        self.staged_calls += call.stage_name is not None
        if call.kind == EMBEDDING:
            self.embedding_tokens += call.total_tokens or 0
        else:
            self.llm_calls += not call.failed
            self.prompt_tokens += call.prompt_tokens or 0
            self.completion_tokens += call.completion_tokens or 0
            self.cache_read_tokens += call.cache_read_tokens or 0
            self.cache_write_tokens += call.cache_write_tokens or 0
            self.total_tokens += call.total_tokens or 0
        if call.cost_usd is not None:
            self.priced += 1
            self.cost_usd += call.cost_usd
            self.unsampled_cost_usd += call.cost_usd * (sample_weight - 1)
        elif call.prompt_tokens is not None or call.completion_tokens is not None:
            self.unpriced += 1
        if call.energy_kwh_min is not None:
            self.estimated += 1
            self.energy_kwh_min += call.energy_kwh_min
            self.energy_kwh_max += call.energy_kwh_max or 0
            self.carbon_kgco2eq_min += call.carbon_kgco2eq_min or 0
            self.carbon_kgco2eq_max += call.carbon_kgco2eq_max or 0

    def absorb(self, other: "Sums", sign: int = 1) -> None:
        """Add other sums to these, or with a sign of -1 take them away."""
        for name, amount in zip(FIELDS, astuple(other), strict=False):
            if amount:
                setattr(self, name, getattr(self, name) + sign * amount)
        histogram = self.histogram
        for index in map(bin_of, other.durations):
            histogram[index] = histogram.get(index, 0) + sign
        for index, count in other.histogram.items():
            histogram[index] = histogram.get(index, 0) + sign * count

    @property
    def is_empty(self) -> bool:
        """True if nothing is left in these sums. A skipped stage has only critical time."""
        return not (self.count or self.calls or self.critical_ms)

    @property
    def histogram_text(self) -> str:
        """The histogram as it is stored: bin,count,bin,count..."""
        numbers = [number for pair in self.histogram.items() if pair[1] for number in pair]
        return msgspec.json.encode(numbers or [0, 0])[1:-1].decode()

    def read_histogram(self, text: str | None) -> "Sums":
        """Add stored histograms, which may be joined by commas."""
        numbers, histogram = iter(msgspec.json.decode(f"[{text or ''}]")), self.histogram
        for index, count in zip(numbers, numbers, strict=True):
            histogram[index] = histogram.get(index, 0) + count
        return self

    def percentiles(self, *fractions: float) -> list[float | None]:
        """Return the durations at these fractions of the histogram, by nearest rank."""
        bins = sorted(self.histogram)
        ranks = list(accumulate(map(self.histogram.__getitem__, bins)))
        if not ranks or ranks[-1] <= 0:
            return [None] * len(fractions)
        wanted = (math.ceil(round(fraction * ranks[-1], 9)) for fraction in fractions)
        return [_middle(bins[bisect_left(ranks, rank)]) for rank in wanted]


FIELDS = Sums.__struct_fields__[:-2]
SPENDER_FIELDS = FIELDS[: FIELDS.index("cost_usd") + 1]
TOKENS = (
    *("prompt_tokens", "completion_tokens", "cache_read_tokens", "cache_write_tokens"),
    *("embedding_tokens", "total_tokens"),
)
# A stage can state its usage without a span for any call. Rows keep it in this order.
_STATED = (
    *("calls", "llm_calls", *TOKENS, "priced", "unpriced", "cost_usd", "estimated"),
    *("energy_kwh_min", "energy_kwh_max", "carbon_kgco2eq_min", "carbon_kgco2eq_max"),
)


def pack_stated(totals: Totals) -> tuple[float, ...]:
    """Return the usage that a stage states, which counts as one call."""
    tokens = (getattr(totals, name) or 0 for name in TOKENS)
    priced = int(totals.cost_usd is not None)
    energy, carbon = totals.energy_kwh, totals.carbon_kgco2eq
    impacts = (
        (1, energy.low, energy.high, carbon.low, carbon.high) if energy and carbon else (0,) * 5
    )
    return (1, totals.llm_calls, *tokens, priced, 0, totals.cost_usd or 0, *impacts)


def unpack_stated(packed: tuple[float, ...], sample_weight: float) -> Sums:
    stated = msgspec.convert(dict(zip(_STATED, packed, strict=True)), Sums)
    stated.unsampled_cost_usd = stated.cost_usd * (sample_weight - 1)
    return stated


@lru_cache(maxsize=2**14)
def bin_of(duration_ms: int) -> int:
    if duration_ms < _EXACT_MS:
        return duration_ms
    return _EXACT_MS + int(math.log(duration_ms / _EXACT_MS) / _GROWTH)


def _middle(index: int) -> float:
    if index < _EXACT_MS:
        return index
    return round(_EXACT_MS * math.exp((index - _EXACT_MS + 0.5) * _GROWTH), 1)
