"""What makes a changed measure a finding: its effect on the run, its causes and its examples."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter

from otel_koji_collector.comparison import wording
from otel_koji_collector.comparison.causes import Side, find_causes
from otel_koji_collector.comparison.observations import Sample
from otel_koji_collector.comparison.results import (
    FIRST_TOKEN,
    Comparison,
    Example,
    Examples,
    Measure,
    Question,
    StageComparison,
)
from otel_koji_collector.comparison.sides import Runs
from otel_koji_collector.comparison.work import Work

_EXAMPLES = 3
_TAIL_SHARE = 0.05

Valued = list[tuple[float, Work]]


def explain_change(measure: Measure, old: Runs, new: Runs, *, reach_changed: bool) -> None:
    """Give a changed measure its effect, examples, causes and sentence."""
    place, metric = measure.stage, measure.metric
    is_per_run = measure.statistic == "per_run"
    samples = [(side.in_completed if is_per_run else side.samples)[place] for side in (old, new)]
    valued = [_valued(each, metric) for each in samples]
    sides = []
    for side, each, pairs in zip((old, new), samples, valued, strict=True):
        described = _described(pairs, measure.statistic)
        absent = side.completed - len(each) if is_per_run else 0
        sides.append(
            Side(described, len(described) + absent, (side.drawn_from or side).works(place))
        )
    reaches = [old.reach(place), new.reach(place)]
    if not reach_changed:
        reaches = [sum(reaches) / 2] * 2
    if metric == "failures":
        burdens = [sum(w.ended_the_run for w in s.works(place)) / len(s.all) for s in (old, new)]
    else:
        statistic = "mean" if measure.statistic == "p95" else measure.statistic
        means = [_mean_burden(_described(pairs, statistic), metric) for pairs in valued]
        burdens = [reach * mean for reach, mean in zip(reaches, means, strict=True)]
    measure.effect = burdens[1] - burdens[0] if any(valued) else measure.step
    measure.examples = choose_examples(measure, *valued)
    if is_per_run and not all(valued):  # the runs to look at are those that lack the place
        lacking = [[(0.0, work) for work in side.works(None)] for side in (old, new)]
        measure.examples = choose_examples(
            measure, valued[0] or lacking[0], valued[1] or lacking[1]
        )
    describe(measure, *sides)


def discount_overtaking(rows: Sequence[StageComparison], old: Runs, new: Runs) -> None:
    """Correct the effect of a parallel branch that has become the slowest one.

    All of its time is now on the critical path, but it delays the run only by its lead over the
    branch that it replaced. So subtract the time on the path that unchanged places lost.
    """
    displaced, overtaking = 0.0, []
    for row in rows:
        works = [[s.work for s in side.in_completed[row.stage] if s.work] for side in (old, new)]
        runs = old.completed or 1, new.completed or 1
        took, waited = (
            [
                sum(map(attrgetter(name), own)) / count
                for own, count in zip(works, runs, strict=True)
            ]
            for name in ("latency", "critical_ms")
        )
        # Zero for a place that is always on the path, and for one that never is.
        moved = waited[1] - (waited[0] / took[0] * took[1] if took[0] else 0)
        found = [m for m in row.measures if m.sentence and m.metric == "latency"]
        if not found:
            displaced += moved
        elif abs(moved) > 0.05 * abs(took[1] - took[0]):
            overtaking.append((found[0], abs(moved)))
    total = sum(moved for _, moved in overtaking)
    for measure, moved in overtaking:
        low, high = sorted((0, measure.effect or 0))
        measure.effect = min(max(low + high + displaced * moved / total, low), high)


def describe(measure: Measure, before: Side, after: Side) -> None:
    measure.causes = find_causes(measure.metric, before, after)
    old, new = (sum(work.times for work in s.works) / (s.runs or 1) for s in (before, after))
    if abs(new - old) > 0.2 * min(old, new) and measure.metric != "failures":
        measure.repeats = round(old, 2), round(new, 2)
    measure.sentence = wording.sentence(measure)


def choose_examples(measure: Measure, before: Valued, after: Valued) -> Examples:
    """Choose runs near each side's figure, or from the tail if only the tail moved the mean."""
    chosen = []
    for own, other, target, is_higher in (
        (before, after, measure.before or 0, measure.step < 0),
        (after, before, measure.after or 0, measure.step > 0),
    ):
        if measure.metric == "failures":
            errors = Counter(work.error for _, work in own if work.error)
            errors.subtract(work.error for _, work in other if work.error)
            ranked = sorted(own, key=lambda pair: (-pair[0], -errors[pair[1].error or ""]))
        else:
            if is_higher and other and measure.statistic != "p95":
                edge = other[math.ceil(0.95 * len(other)) - 1][0]
                beyond = [pair for pair in own if pair[0] > edge]
                if len(beyond) > 2 * _TAIL_SHARE * len(own) and target <= edge:
                    target = beyond[len(beyond) // 2][0]
            ranked = sorted(own, key=lambda pair: abs(pair[0] - target))
        distinct = {id(work): (work.source, value) for value, work in ranked}
        sources = list(distinct.values())[:_EXAMPLES]
        chosen.append([Example(s.trace_id, s.run_id, value) for s, value in sources if s.run_id])
    return Examples(*chosen)


def assemble(
    rows: list[StageComparison],
    old: Runs,
    new: Runs,
    question: Question,
    confined: Sequence[Measure] = (),
) -> Comparison:
    """Put the findings and the rows in order. `rows` begins with the whole run.

    Findings of one metric stay together, and the metric whose first finding grew most leads.
    """
    run, *stages = rows
    groups = defaultdict(list)
    for measure in (*(m for row in stages for m in row.measures if m.sentence), *confined):
        groups[measure.verdict, measure.metric].append(measure)
    for (verdict, _), group in groups.items():
        sign = 1 if verdict == "worse" else -1
        group.sort(key=lambda m: (-sign * (m.effect or 0), -abs(m.step), m.stage or ""))
    ranked = sorted(groups.values(), key=lambda g: (g[0].verdict != "worse", -abs(g[0].growth)))
    findings = [measure for group in ranked for measure in group]
    places = {m.stage: place for place, m in reversed(list(enumerate(findings)))}
    stages.sort(key=lambda row: (places.get(row.stage, len(findings)), -_largest_drift(row)))
    sources = [work.source for side in (old, new) for work in side.works(None)]
    doubts = Counter(code for source in sources for code in source.doubts)
    envelopes = sum(source.is_envelope for source in sources)
    return Comparison(findings, run, stages, question, dict(doubts.most_common()), envelopes)


def _valued(samples: Sequence[Sample], metric: str) -> Valued:
    pairs = [(x, s.work) for s in samples if s.work and (x := getattr(s, metric)) is not None]
    return sorted(pairs, key=lambda pair: pair[0])


def _works(pairs: Valued) -> list[Work]:
    return [work for _, work in pairs]


def _described(pairs: Valued, statistic: str) -> list[Work]:
    """Choose the runs whose mean is divided into causes.

    A median ignores a few stalled runs, so its causes come from the middle 80%. Those of a p95
    come from the slowest tenth.
    """
    cut = math.ceil(_TAIL_SHARE * len(pairs))
    if statistic in ("median", "trimmed_mean"):
        return _works(pairs[2 * cut : len(pairs) - 2 * cut] or pairs)
    return _works(pairs[-2 * cut :] if statistic == "p95" else pairs)


def _mean_burden(works: Sequence[Work], metric: str) -> float:
    return sum(burden(work, metric) for work in works) / len(works) if works else 0


def burden(work: Work, metric: str) -> float:
    """What a place adds to its run's figure."""
    if metric == FIRST_TOKEN:
        streamed = [use.first_token_ms for use in work.uses if use.first_token_ms is not None]
        return streamed[-1] if work.has_first_token else 0
    return work.critical_ms if metric == "latency" else getattr(work, metric) or 0


def _largest_drift(row: StageComparison) -> float:
    if not row.before_runs or not row.after_runs:
        return math.inf
    judged = (m for m in row.measures if m.verdict == "same" and m.metric != "failures")
    return max((abs(measure.change or 0) for measure in judged), default=0)
