"""Find services whose traces are sampled, which makes their stored totals too low.

A sampler may state its rate in `tracestate`. Most SDKs' ratio samplers state nothing, but they keep
a trace when a number made from its id is under a bound, and that shows in the ids.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from otel_koji.formats import Row
from otel_koji.runs.sampling import sample_weight
from otel_koji.spans.record import Span

_MAX_SERVICES, _MAX_IDS = 200, 2000
_CHANCE = 1e-9  # that ids which no sampler chose are reported
_SHARE = 0.95  # of the ids must be under the bound; the rest may be sampled by a caller's choice
_LOWEST_RATE = 1e-6  # ids that are all smaller are counted up, and not random
_STATED = (
    "Its sampler says so, and statistics and spend alerts include an estimate of the rest.",
    "For exact figures, put otel-koji before the sampler.",
)
_SILENT = (
    "Its trace ids look chosen by a ratio sampler that does not state its rate, so its totals and "
    "spend alerts count only that share.",
    "Send otel-koji every trace and sample after it, or use a sampler that writes `ot=th:` to "
    "tracestate, such as otelcol's probabilistic_sampler.",
)


class Samplers:
    """Give it each trace, then ask for the report."""

    def __init__(self) -> None:
        self._ids: dict[str, list[int]] = defaultdict(list)
        self._weights: dict[str, list[float]] = defaultdict(list)

    def add(self, spans: Sequence[Span]) -> None:
        if not spans:
            return
        first = min(spans, key=lambda span: (bool(span.parent_id), span.start_ns))
        service = str(first.origin.resource.get("service.name", ""))[:200]
        if service not in self._ids and len(self._ids) >= _MAX_SERVICES:
            return
        ids, weights = self._ids[service], self._weights[service]
        if len(weights) < _MAX_IDS:
            weights.append(weight := sample_weight([first, *spans]))
            if weight == 1:
                ids.append(int(first.trace_id, 16))

    def report(self) -> list[Row]:
        """Return a row for each sampled service. `rate` is the share of its traces that is kept."""
        rows = []
        for service, weights in sorted(self._weights.items()):
            stated_rate = len(weights) / sum(weights) if max(weights) > 1 else None
            for code, rate, (meaning, remedy) in (
                ("sampled", stated_rate, _STATED),
                ("sampled_silently", silent_rate(self._ids[service]), _SILENT),
            ):
                if rate is not None:
                    facts = {"code": code, "service": service, "rate": float(f"{rate:.2g}")}
                    rows.append(facts | {"meaning": meaning, "remedy": remedy})
        return rows


def silent_rate(trace_ids: Sequence[int]) -> float | None:
    """Return the share of traces that a ratio sampler kept, or None if the ids show none."""
    for positions in zip(*map(_positions, set(trace_ids)), strict=True):
        ordered, count = sorted(positions), len(positions)
        rank = math.ceil(_SHARE * count)
        bound: float = ordered[rank - 1]
        # Ids that are UUIDs have fixed bits and stay under a bound too, but leave its start empty.
        is_even = 0.25 * bound < ordered[rank // 2] < 0.75 * bound
        if is_even and bound > _LOWEST_RATE and _chance(count, rank, bound) < _CHANCE:
            return bound * (count + 1) / rank
    return None


def _positions(trace_id: int) -> Iterator[float]:
    """Yield the number from 0 to 1 that each family of SDKs compares with its rate."""
    high, low = divmod(trace_id, 2**64)
    yield low / 2**64  # Python and Go
    yield min(low, 2**64 - low) / 2**63  # Java: the size of the signed number
    yield ((high >> 32) ^ high ^ (low >> 32) ^ low) % 2**32 / 2**32  # JavaScript


def _chance(count: int, rank: int, bound: float) -> float:
    """Return Chernoff's bound on the chance that so many random positions are under `bound`."""
    share = rank / count
    if bound >= share:
        return 1
    divergence = share * math.log(share / bound)
    if share < 1:
        divergence += (1 - share) * math.log((1 - share) / (1 - bound))
    return math.exp(-count * divergence)
