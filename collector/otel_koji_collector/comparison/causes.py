"""Find why a figure changed. Its mean is a sum of parts, and each part's change is a cause."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from otel_koji_collector.comparison import model_calls
from otel_koji_collector.comparison.results import FIRST_TOKEN, Cause
from otel_koji_collector.comparison.work import Use, Work

_SMALLEST_SHARE = 0.01
_MOST_CAUSES = 12


class Side(NamedTuple):
    """What one side of a comparison did in one place."""

    works: Sequence[Work]  # of the runs that the figure describes
    runs: int  # the mean is over this many; a run that never reached the place counts as zero
    population: Sequence[Work]  # of every run


def find_causes(metric: str, before: Side, after: Side) -> list[Cause]:
    """Return the causes, largest first. Their shares sum to 1, except for small or unknown ones."""
    if not before.runs or not after.runs:
        return []
    parts = [_parts(metric, side) for side in (before, after)]
    causes = [
        Cause(*key, parts[1][key] - parts[0][key], parts[0][key], parts[1][key])
        for key in {**parts[0], **parts[1]}
    ]
    if metric != "failures":
        causes += model_calls.divide(metric, *(_calls(metric, side) for side in (before, after)))
    if metric in ("tokens", "cost"):
        # A summary may state another figure than its calls give.
        old, new = (sum(getattr(w, metric) or 0 for w in s.works) / s.runs for s in (before, after))
        change = new - old
    else:
        change = sum(cause.share for cause in causes)
    if abs(change) < 1e-15:
        return []
    if any(work.source.is_envelope for side in (before, after) for work in side.works):
        # With no spans, a slower model cannot be told from a slower step beside it.
        causes = [cause for cause in causes if cause.kind != "model_speed"]
    for cause in causes:
        cause.share = round(cause.share / change, 4)
        cause.before, cause.after = _short(cause.before), _short(cause.after)
    causes.sort(key=lambda cause: (-abs(cause.share), cause.kind, cause.name or ""))
    listed = [cause for cause in causes[:_MOST_CAUSES] if abs(cause.share) >= _SMALLEST_SHARE]
    return sorted(listed, key=lambda cause: -cause.share)


def _parts(metric: str, side: Side) -> dict[tuple[str, str | None], float]:
    """The mean of each part other than successful model calls: errors, spans and own time."""
    sums: dict[tuple[str, str | None], float] = defaultdict(float)
    for work in side.works if metric != FIRST_TOKEN else ():
        if metric == "failures":
            if work.error:
                sums["error", work.error] += 1 / side.runs
            continue
        for use in work.uses:
            if use.error:
                sums["error", use.error] += model_calls.figure_of(metric, use) / side.runs
        if metric == "latency":
            for name, ms in work.spans_ms.items():
                sums["span", name] += ms / side.runs
            traced = sum(work.spans_ms.values()) + sum(use.waited_ms for use in work.uses)
            sums["untraced", None] += (work.latency - traced) / side.runs
    return sums


def _calls(metric: str, side: Side) -> model_calls.Calls:
    return model_calls.Calls(
        _served(metric, side.works), side.runs, _served(metric, side.population)
    )


def _served(metric: str, works: Sequence[Work]) -> list[Use]:
    if metric != FIRST_TOKEN:
        return [use for work in works for use in work.uses if not use.error]
    streams = ([use for use in work.uses if use.first_token_ms is not None] for work in works)
    return [uses[-1] for uses in streams if uses]


def _short(figure: float | str | None) -> float | str | None:
    return float(f"{figure:.6g}") if isinstance(figure, float) else figure
