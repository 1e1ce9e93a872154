"""Measure one figure on both sides, test its change, and judge it."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from otel_koji_collector.comparison import significance
from otel_koji_collector.comparison.jobs import Sides
from otel_koji_collector.comparison.results import FIRST_TOKEN, Measure, Statistic, Verdict
from otel_koji_collector.comparison.sides import Runs
from otel_koji_collector.comparison.significance import Evidence

MIN_SAMPLES = 10
MIN_TAIL_SAMPLES = 100
FALSE_ALARM_RATE = 0.01  # of a whole comparison, however many stages it has
SMALLEST_CHANGE = 0.10
# Below these a change is not worth a person's time, however large as a fraction.
SMALLEST_STEP = {"latency": 5, "tokens": 1, "cost": 0, "failures": 0.01, FIRST_TOKEN: 5}
# A mean moves with most of its values or with its tail alone, so it gets two tests. The first is
# the usual way, and has this share of the allowed false alarms.
_BULK_SHARE = 0.9
# A mean that shows less than this part of the trimmed mean's change is hiding it.
_HIDDEN = 2 / 3

_SUMMARIES = {
    "median": significance.median,
    "p95": significance.p95,
    "mean": significance.mean,
    "trimmed_mean": significance.trimmed_mean,
    "rate": significance.mean,
}


class Figure(NamedTuple):
    """What one test is about. `per_run` tests how many runs reach the place, for all metrics."""

    place: str | None
    metric: str
    statistic: Statistic


class Limits(NamedTuple):
    """How large a change must be to be reported."""

    fractions: Mapping[str, float]  # by metric; used where lower than `SMALLEST_CHANGE`
    latency_steps: Mapping[str | None, float]  # by place; used where higher than `SMALLEST_STEP`

    def fraction(self, metric: str) -> float:
        return min(self.fractions.get(metric, math.inf), SMALLEST_CHANGE)

    def is_large(self, measure: Measure) -> bool:
        own = self.latency_steps.get(measure.stage, 0) if measure.metric == "latency" else 0
        is_wide = abs(measure.step) >= max(SMALLEST_STEP[measure.metric], own)
        return (
            is_wide and abs(measure.growth) >= self.fraction(measure.metric) and measure.step != 0
        )


def figures_of(place: str | None, is_stage: bool, sides: Sides) -> Iterator[Figure]:
    """The figures that apply to a place."""
    statistic: Statistic
    for metric, statistic in (
        ("latency", "median"),
        ("latency", "p95"),
        (FIRST_TOKEN, "median"),
        ("tokens", "mean"),
        ("cost", "mean"),
        ("failures", "rate"),
    ):
        a, b = sides.old.values(place, metric), sides.new.values(place, metric)
        is_known = all(v or not s.samples[place] for v, s in ((a, sides.old), (b, sides.new)))
        calls_no_model = metric in ("tokens", "cost") and is_known and not any(a) and not any(b)
        if not (
            calls_no_model
            or (metric == FIRST_TOKEN and not a and not b)
            or (metric == "failures" and not is_stage)
            or (statistic == "p95" and min(len(a), len(b)) < MIN_TAIL_SAMPLES)
        ):
            yield Figure(place, metric, statistic)
    if place is not None:
        yield Figure(place, "", "per_run")


def evidence_for(figure: Figure, sides: Sides, *, is_subgroup: bool = False) -> Evidence | None:
    """Test a figure's change. None if there are too few samples, or nothing to test.

    A subgroup is often small, so its tail is not tested.
    """
    place, metric, statistic = figure
    if statistic == "per_run":
        return _reach_evidence(place, sides)
    groups = sides.groups(place, metric)
    if min(sum(len(group[side]) for group in groups) for side in (0, 1)) < MIN_SAMPLES:
        return None
    if statistic == "rate":
        return significance.by_rate(groups)
    if statistic == "p95":
        return None if is_subgroup else significance.by_tail(groups)
    bulk = significance.by_rank_of_few(groups) if is_subgroup else significance.by_rank(groups)
    if statistic == "median" or is_subgroup:
        return bulk
    tail = significance.by_tail(groups)
    bulk = bulk._replace(p_value=min(bulk.p_value / _BULK_SHARE, 1))
    tail = tail._replace(p_value=min(tail.p_value / (1 - _BULK_SHARE), 1))
    if bulk.effect * tail.effect < 0 and max(bulk.p_value, tail.p_value) <= FALSE_ALARM_RATE:
        # Most runs moved one way and the tail the other, so the mean says which matters more.
        (mean,) = measures_of(figure, sides)
        return bulk if bulk.effect * mean.step > 0 else tail
    return min(bulk, tail, key=lambda evidence: evidence.p_value)


def _reach_evidence(place: str | None, sides: Sides) -> Evidence | None:
    """A place that is new, gone or reached more often changes the run without itself changing."""
    tables = sides.reach_tables(place)
    if not tables:
        return None
    first_hits, first, second_hits, second = map(sum, zip(*tables, strict=True))
    is_constant = all(t.first_hits + t.second_hits in (0, t.first + t.second) for t in tables)
    if min(first, second, first_hits + second_hits) < MIN_SAMPLES or is_constant:
        return None
    return significance.by_count(tables)


def measures_of(figure: Figure, sides: Sides) -> list[Measure]:
    """The figure on both sides, at the same mix of jobs. `per_run` has one for each metric."""
    place, metric, statistic = figure
    if statistic == "per_run":
        measures = list(_per_run(place, sides))
    else:
        values = [side.values(place, metric) for side in sides.same_mix]
        if groups := sides.groups(place, metric):
            sizes = [sum(len(group[side]) for group in groups) for side in (0, 1)]
        else:
            values = [side.values(place, metric) for side in (sides.old, sides.new)]
            sizes = list(map(len, values))
        before, after = (_SUMMARIES[statistic](side) if side else None for side in values)
        measures = [Measure(place, metric, statistic, before, after, sizes[0], sizes[1])]
    for measure in measures:
        measure.before_partial = sides.old.partial(place, measure.metric)
        measure.after_partial = sides.new.partial(place, measure.metric)
    return measures


def _per_run(place: str | None, sides: Sides) -> Iterator[Measure]:
    def known(side: Runs, metric: str) -> list[float]:
        return [x for s in side.in_completed[place] if (x := getattr(s, metric)) is not None]

    is_reached = [bool(side.in_completed[place]) for side in sides.same_mix]
    for metric in ("latency", "tokens", "cost"):
        values = [known(side, metric) for side in sides.same_mix]
        if any(map(any, values)) and list(map(bool, values)) == is_reached:
            before, after = (
                significance.mean(own) * side.reach(place) if own else 0.0
                for own, side in zip(values, sides.same_mix, strict=True)
            )
            sizes = sides.old.completed, sides.new.completed
            yield Measure(place, metric, "per_run", before, after, *sizes)


def judged(
    figure: Figure, sides: Sides, evidence: Evidence, p_value: float, limits: Limits
) -> list[Measure]:
    """The figure's measures with their verdicts. `p_value` is corrected for the other tests."""
    measures = measures_of(figure, sides)
    is_real = p_value <= FALSE_ALARM_RATE
    if is_real and figure.statistic == "mean":
        measures = [_unhidden(measures[0], sides, evidence, limits)]
    for measure in measures:
        measure.p_value = p_value
        measure.verdict = _verdict(measure, evidence, limits) if is_real else "same"
    return measures


def _unhidden(mean: Measure, sides: Sides, evidence: Evidence, limits: Limits) -> Measure:
    """Use the trimmed mean if a few large values hide from the mean what the test found."""
    figure = Figure(mean.stage, mean.metric, "trimmed_mean")
    (trimmed,) = measures_of(figure, sides)
    if _verdict(trimmed, evidence, limits) == "same" or not math.isfinite(trimmed.growth):
        return mean
    tail = significance.by_tail(sides.groups(mean.stage, mean.metric))
    if tail.p_value <= FALSE_ALARM_RATE and tail.effect * evidence.effect < 0:
        return mean  # the large values really did move the other way
    is_hidden = mean.growth / trimmed.growth < _HIDDEN
    return trimmed if is_hidden or not limits.is_large(mean) else mean


def _verdict(measure: Measure, evidence: Evidence, limits: Limits) -> Verdict:
    """A figure that moved against its test is no finding."""
    if measure.step * evidence.effect <= 0 or not limits.is_large(measure):
        return "same"
    return "worse" if evidence.effect > 0 else "better"
