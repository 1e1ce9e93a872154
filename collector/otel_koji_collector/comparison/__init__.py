"""Which place got worse, and why: two sets of runs side by side. No I/O and no clock."""

import math
from collections.abc import Iterable, Iterator, Mapping

from otel_koji_collector.comparison import significance
from otel_koji_collector.comparison.findings import assemble, discount_overtaking, explain_change
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.comparison.results import (
    FIRST_TOKEN,
    METRICS,
    Comparison,
    Measure,
    StageComparison,
    Statistic,
    Verdict,
)
from otel_koji_collector.comparison.sides import Runs, on_equal_terms, places_of, renamed_by_model

__all__ = ["METRICS", "Comparison", "Measure", "StageComparison", "compare"]

MIN_SAMPLES = 10
MIN_TAIL_SAMPLES = 100
FALSE_ALARM_RATE = 0.01  # of a whole comparison, however many stages it has
SMALLEST_CHANGE = 0.10
# Below these a change is not worth a person's time, however large as a fraction.
SMALLEST_STEP = {"latency": 5, "tokens": 1, "cost": 0, "failures": 0.01, FIRST_TOKEN: 5}
_SMALLEST_PART_OF_A_RUN = 0.01  # for time outside the stages

# One test, and the measures that it decides.
_Test = tuple[float, list[Measure]]


def compare(
    before: Iterable[Observation],
    after: Iterable[Observation],
    smallest: Mapping[str, float] | None = None,
) -> Comparison:
    """`smallest` lowers, for a metric, the least change that is reported."""
    before, after = on_equal_terms(list(before), list(after))
    old, new = Runs(renamed_by_model(before, after)), Runs(after)
    rows: list[StageComparison] = []
    tests: list[_Test] = []
    for place, is_stage in places_of(old, new).items():
        row = StageComparison(place, len(old.samples[place]), len(new.samples[place]), [], is_stage)
        for measure, p_value in _measures(row, old, new):
            row.measures.append(measure)
            tests += [] if p_value is None else [(p_value, [measure])]
        tests += _reach_test(row, old, new)
        rows.append(row)
    floor = _SMALLEST_PART_OF_A_RUN * (rows[0].measures[0].before or 0)
    outside = {row.stage for row in rows if not row.is_stage}
    for (_, measures), p_value in zip(tests, significance.holm([p for p, _ in tests]), strict=True):
        for measure in measures:
            sizes = measure.before_samples, measure.after_samples
            # With many stages and few runs, not even the plainest change could pass the test.
            hopeless = significance.best_rank_p(*sizes) * len(tests) > FALSE_ALARM_RATE
            if p_value <= FALSE_ALARM_RATE or not hopeless:
                least = min((smallest or {}).get(measure.metric, math.inf), SMALLEST_CHANGE)
                is_outside = measure.metric == "latency" and measure.stage in outside
                measure.p_value = p_value
                measure.verdict = _verdict(measure, p_value, least, floor * is_outside)
    for row in rows[1:]:
        _find(row, old, new)
    discount_overtaking(rows[1:], old, new)
    _explain_failures_in_no_place(rows, old, new)
    return assemble(rows, old, new, "change")


def _explain_failures_in_no_place(rows: list[StageComparison], old: Runs, new: Runs) -> None:
    whole, *places = (m for row in rows for m in row.measures if m.metric == "failures")
    if whole.verdict in ("worse", "better") and not any(m.sentence for m in places):
        explain_change(whole, old, new, reach_changed=False)


def _measures(row: StageComparison, old: Runs, new: Runs) -> Iterator[tuple[Measure, float | None]]:
    """A place's measures, with the p-values of those that have enough samples."""
    place = row.stage
    statistic: Statistic
    for metric, statistic, summarise, test in (
        ("latency", "median", significance.median, significance.rank_p),
        ("latency", "p95", significance.p95, significance.tail_p),
        (FIRST_TOKEN, "median", significance.median, significance.rank_p),
        ("tokens", "mean", significance.mean, significance.shift_p),
        ("cost", "mean", significance.mean, significance.shift_p),
        ("failures", "rate", significance.mean, significance.rate_p),
    ):
        a, b = (
            sorted(x for s in side.samples[place] if (x := getattr(s, metric)) is not None)
            for side in (old, new)
        )
        fewest = min(len(a), len(b))
        is_known = bool(a or not row.before_runs) and bool(b or not row.after_runs)
        if metric in ("tokens", "cost") and is_known and not any(a) and not any(b):
            continue  # the place calls no model
        if (metric == FIRST_TOKEN and not a and not b) or (
            metric == "failures" and not row.is_stage
        ):
            continue
        if statistic == "p95" and fewest < MIN_TAIL_SAMPLES:
            continue
        first, second = (summarise(side) if side else None for side in (a, b))
        measure = Measure(place, metric, statistic, first, second, len(a), len(b))
        measure.before_partial = old.partial(place, metric)
        measure.after_partial = new.partial(place, metric)
        yield measure, test(a, b) if fewest >= MIN_SAMPLES else None


def _reach_test(row: StageComparison, old: Runs, new: Runs) -> list[_Test]:
    """A place that is new, gone or reached more often changes the run without itself changing."""
    reached = [side.in_completed[row.stage] for side in (old, new)]
    hits, runs = len(reached[0]) + len(reached[1]), old.completed + new.completed
    if min(old.completed, new.completed, hits) < MIN_SAMPLES or hits == runs or row.stage is None:
        return []
    measures = []
    for metric in ("latency", "tokens", "cost"):
        known = [[x for s in side if (x := getattr(s, metric)) is not None] for side in reached]
        if any(map(any, known)) and list(map(bool, known)) == list(map(bool, reached)):
            first, second = (
                significance.mean(values) * side.reach(row.stage) if values else 0.0
                for values, side in zip(known, (old, new), strict=True)
            )
            sizes = old.completed, new.completed
            measures.append(Measure(row.stage, metric, "per_run", first, second, *sizes))
            measures[-1].before_partial = old.partial(row.stage, metric)
            measures[-1].after_partial = new.partial(row.stage, metric)
    row.measures += measures
    p_value = significance.fisher_p(len(reached[0]), old.completed, len(reached[1]), new.completed)
    return [(p_value, measures)]


def _verdict(measure: Measure, p_value: float, least: float, floor: float) -> Verdict:
    step = measure.step
    is_large = abs(measure.growth) >= least and abs(step) >= max(
        SMALLEST_STEP[measure.metric], floor
    )
    if p_value > FALSE_ALARM_RATE or not is_large or not step:
        return "same"
    return "worse" if step > 0 else "better"


def _find(row: StageComparison, old: Runs, new: Runs) -> None:
    """The tail, or the mean a run, is news only when the median has not already told it."""
    changed = [measure for measure in row.measures if measure.verdict in ("worse", "better")]
    row.measures = [m for m in row.measures if m.statistic != "per_run" or m in changed]
    reach_changed = any(measure.statistic == "per_run" for measure in changed)
    told = set()
    for measure in changed:
        if (measure.metric, measure.verdict) not in told:
            told.add((measure.metric, measure.verdict))
            explain_change(measure, old, new, reach_changed=reach_changed)
