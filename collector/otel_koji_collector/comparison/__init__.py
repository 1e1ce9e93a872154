"""Which stage got worse: two sets of runs, stage by stage. No I/O and no clock."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal

from msgspec import Struct

from otel_koji_collector.comparison import significance
from otel_koji_collector.comparison.observations import Observation, Sample

MIN_SAMPLES = 10
MIN_TAIL_SAMPLES = 100
FALSE_ALARM_RATE = 0.01  # of a whole comparison, however many stages it has
SMALLEST_CHANGE = 0.10
METRICS = ("latency", "tokens", "cost", "failures")
# Below these a change is not worth a person's time, however large as a fraction.
_SMALLEST_STEP = {"latency": 5, "tokens": 1, "cost": 0, "failures": 0.01}

Verdict = Literal["worse", "better", "same", "too_few"]


class Measure(Struct):
    """One figure of one stage, on both sides."""

    stage: str | None  # None is the whole run
    metric: str
    statistic: Literal["median", "p95", "mean", "rate"]
    before: float | None
    after: float | None
    before_samples: int
    after_samples: int
    change: float | None = None  # as a fraction of `before`; None if that is zero or unknown
    p_value: float | None = None  # corrected for the number of measures
    verdict: Verdict = "too_few"

    @property
    def growth(self) -> float:
        if self.change is not None:
            return self.change
        return math.inf if self.before == 0 and self.after else 0.0


class StageComparison(Struct):
    stage: str | None
    before_runs: int
    after_runs: int
    measures: list[Measure]


class Comparison(Struct):
    findings: list[Measure]  # the stages' real changes: worse before better, largest first
    run: StageComparison
    stages: list[StageComparison]  # largest change first


def compare(
    before: Iterable[Observation],
    after: Iterable[Observation],
    smallest: Mapping[str, float] | None = None,
) -> Comparison:
    """`smallest` lowers, for a metric, the least change that is reported."""
    old, new = _by_stage(before), _by_stage(after)
    rows, tests = [], []
    for stage in dict.fromkeys([None, *old, *new]):
        measures, tested = _measures(stage, old[stage], new[stage])
        rows.append(StageComparison(stage, len(old[stage]), len(new[stage]), measures))
        tests += tested
    corrected = significance.holm([p_value for _, p_value in tests])
    for (measure, _), p_value in zip(tests, corrected, strict=True):
        sizes = measure.before_samples, measure.after_samples
        # With many stages and few runs, not even the plainest change could pass the test.
        hopeless = significance.best_rank_p(*sizes) * len(tests) > FALSE_ALARM_RATE
        if p_value <= FALSE_ALARM_RATE or not hopeless:
            least = min((smallest or {}).get(measure.metric, math.inf), SMALLEST_CHANGE)
            measure.p_value, measure.verdict = p_value, _verdict(measure, p_value, least)
    run, *stages = rows
    findings = sorted((m for row in stages for m in _findings(row)), key=_rank)
    places = {m.stage: place for place, m in reversed(list(enumerate(findings)))}
    stages.sort(key=lambda row: (places.get(row.stage, len(findings)), -_largest_drift(row)))
    return Comparison(findings, run, stages)


def _by_stage(runs: Iterable[Observation]) -> dict[str | None, list[Sample]]:
    samples = defaultdict(list)
    for run in runs:
        for stage, sample in run.items():
            samples[stage].append(sample)
    return samples


def _measures(
    stage: str | None, old: list[Sample], new: list[Sample]
) -> tuple[list[Measure], list[tuple[Measure, float]]]:
    """A stage's measures, and the p-values of those with enough samples."""
    measures, tests = [], []
    for metric, statistic, summarise, test in (
        ("latency", "median", significance.median, significance.rank_p),
        ("latency", "p95", significance.p95, significance.tail_p),
        ("tokens", "mean", significance.mean, significance.shift_p),
        ("cost", "mean", significance.mean, significance.shift_p),
        ("failures", "rate", significance.mean, significance.rate_p),
    ):
        column = Sample._fields.index(metric)
        a, b = (sorted(x for s in side if (x := s[column]) is not None) for side in (old, new))
        fewest = min(len(a), len(b))
        all_zero = not any(a) and not any(b) and bool(a or not old) and bool(b or not new)
        if metric in ("tokens", "cost") and all_zero:
            continue  # the stage calls no model
        if statistic == "p95" and fewest < MIN_TAIL_SAMPLES:
            continue
        first, second = (summarise(side) if side else None for side in (a, b))
        measure = Measure(stage, metric, statistic, first, second, len(a), len(b))  # type: ignore[arg-type]
        if first is not None and second is not None and (first or not second):
            measure.change = second / first - 1 if first else 0.0
        measures.append(measure)
        if fewest >= MIN_SAMPLES:
            tests.append((measure, test(a, b)))
    return measures, tests


def _verdict(measure: Measure, p_value: float, least: float) -> Verdict:
    step = (measure.after or 0) - (measure.before or 0)
    is_large = abs(measure.growth) >= least and abs(step) >= _SMALLEST_STEP[measure.metric]
    if p_value > FALSE_ALARM_RATE or not is_large or not step:
        return "same"
    return "worse" if step > 0 else "better"


def _findings(row: StageComparison) -> list[Measure]:
    """The tail is news only when the median has not already told it."""
    changed: dict[tuple[str, str], Measure] = {}
    for measure in row.measures:
        if measure.verdict in ("worse", "better"):
            changed.setdefault((measure.metric, measure.verdict), measure)
    return list(changed.values())


def _rank(measure: Measure) -> tuple[bool, float]:
    return measure.verdict != "worse", -abs(measure.growth)


def _largest_drift(row: StageComparison) -> float:
    if not row.before_runs or not row.after_runs:
        return math.inf
    judged = (m for m in row.measures if m.verdict == "same" and m.metric != "failures")
    return max((abs(measure.change or 0) for measure in judged), default=0)
