"""Explain why some runs stand out: the slowest, the most expensive, or one run.

They were chosen for differing, so there is nothing to test. The gap between the two means is
divided among the places, and failed runs count, as a timeout is often what makes a run slow.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

from otel_koji.runs.model import Caller, Run
from otel_koji.store import RunFilter, Store
from otel_koji_collector.comparison import observations
from otel_koji_collector.comparison.causes import Side
from otel_koji_collector.comparison.findings import (
    Valued,
    assemble,
    burden,
    choose_examples,
    describe,
)
from otel_koji_collector.comparison.measures import MIN_SAMPLES, SMALLEST_STEP
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.comparison.results import Comparison, Measure, Question, StageComparison
from otel_koji_collector.comparison.sides import Runs, places_of
from otel_koji_collector.comparison.work import Work

MIN_RUNS = 20  # of an agent, so that its top 5% is at least one run
NEWEST = 1000
USUAL_RUNS = 100
_TAIL_SHARE = 0.05
_METRICS = ("latency", "tokens", "cost")
WORTH_NAMING = 0.1  # of the gap
_RUNAWAY = 3  # times the median
_UNUSUAL = 0.25  # how far from the usual mean one run's figure must be, at the least


def extremes(runs: Sequence[Observation], question: Literal["slowest", "dearest"]) -> Comparison:
    """Compare the top 5% of each agent's runs with the rest. `dearest` is the most expensive."""
    metric = "latency" if question == "slowest" else "cost"
    by_agent = defaultdict(list)
    for run in runs:
        if getattr(whole := _whole(run), metric) is not None:
            by_agent[whole.source.agent_id].append(run)
    rest: list[Observation] = []
    top: list[Observation] = []
    for own in by_agent.values():
        if len(own) >= MIN_RUNS:
            own.sort(key=lambda run: getattr(_whole(run), metric))
            cut = len(own) - round(_TAIL_SHARE * len(own))
            rest += own[:cut]
            top += own[cut:]
    return _divide(Runs(rest), Runs(top), question, [metric])


def against_usual(run: Observation, others: Sequence[Observation]) -> Comparison:
    """Compare one run with its agent's completed runs; with those of its name, if enough."""
    own = _whole(run).source
    usual = [o for o in others if not o[None].failures and _whole(o).source.run_id != own.run_id]
    namesakes = [other for other in usual if _whole(other).source.name == own.name]
    usual = namesakes if len(namesakes) >= MIN_SAMPLES else usual
    for metric in ("latency", "cost") if len(usual) >= 2 * MIN_SAMPLES else ():
        # A few runs that ran away are not usual, and would make the next one seem so.
        usual.sort(key=lambda other: getattr(_whole(other), metric) or 0)
        figures = [getattr(_whole(other), metric) or 0 for other in usual]
        kept = bisect_right(figures, _RUNAWAY * figures[len(figures) // 2])
        usual = usual[:kept] if kept >= 0.75 * len(usual) else usual
    return _divide(Runs(usual), Runs([run]), "run", _METRICS if len(usual) >= MIN_SAMPLES else ())


def against_stored(store: Store, caller: Caller | None, run: Run) -> Comparison | None:
    """Compare a stored run with the runs before it, or the newest if there are few.

    Returns None while the run is open.
    """
    if not (observed := observations.of_run(run)):
        return None
    caller = caller or Caller(run.caller.tenant)
    others: list[Observation] = []
    for until_ms in (run.start_ms, None):
        if len(others) < 3 * MIN_SAMPLES:
            chosen = RunFilter(run.agent_id, until_ms=until_ms, status="complete")
            found, _ = observations.newest(store, caller, chosen, USUAL_RUNS)
            others = [other for other in found if _whole(other).source.agent_id == run.agent_id]
    return against_usual(observed, others)


def _divide(old: Runs, new: Runs, question: Question, asked: Sequence[str]) -> Comparison:
    rows = []
    wholes: dict[str, Measure] = {}
    for place, is_stage in places_of(old, new).items():
        row = StageComparison(place, len(old.samples[place]), len(new.samples[place]), [], is_stage)
        if (
            place is not None
            and not row.after_runs
            and row.before_runs < _TAIL_SHARE * len(old.all)
        ):
            continue  # a rare place that these runs lack tells nothing of them
        rows.append(row)
        for metric in _METRICS:
            sides = [_valued(side, place, metric) for side in (old, new)]
            if not any(value for side in sides for value, _ in side) and metric != "latency":
                continue
            before, after = (
                sum(x for x, _ in side) / len(side) if side else None for side in sides
            )
            measure = Measure(place, metric, "mean", before, after, len(sides[0]), len(sides[1]))
            measure.before_partial = old.partial(place, metric)
            measure.after_partial = new.partial(place, metric)
            row.measures.append(measure)
            if not asked or not all(sides):
                continue
            measure.verdict = "same"
            if place is None:
                wholes[metric] = measure
                if metric in asked and (question != "run" or _is_unusual(measure, sides[0])):
                    _judge(measure, new)
            elif metric in asked and metric in wholes:
                _explain(measure, wholes[metric], sides, old, new, question)
    return assemble(rows, old, new, question)


def _explain(
    measure: Measure, whole: Measure, sides: list[Valued], old: Runs, new: Runs, question: Question
) -> None:
    place, metric = measure.stage, measure.metric
    works = [
        [work for work in side.works(place) if getattr(work, metric) is not None]
        for side in (old, new)
    ]
    before, after = (
        sum(burden(work, metric) for work in own) / len(side)
        for own, side in zip(works, sides, strict=True)
    )
    effect = after - before
    explains_the_gap = (
        whole.verdict != "same"
        and effect / whole.step >= WORTH_NAMING
        and effect * measure.step > 0
    )
    stands_out = (
        question == "run"
        and abs(effect) >= WORTH_NAMING * (whole.before or 0)
        and _is_unusual(measure, sides[0])
    )
    if (explains_the_gap or stands_out) and _judge(measure, new):
        measure.effect = effect
        measure.examples = choose_examples(measure, *sides)
        pairs = zip(works, sides, (old, new), strict=True)
        describe(measure, *(Side(own, len(all_), runs.works(place)) for own, all_, runs in pairs))


def _judge(measure: Measure, new: Runs) -> bool:
    """Set the verdict, and return whether there is a difference.

    A lower figure is not `better` if the run failed or a part of it was not counted.
    """
    is_short = new.completed < len(new.all) or measure.after_partial
    if abs(measure.step) > SMALLEST_STEP[measure.metric] and (measure.step > 0 or not is_short):
        measure.verdict = "worse" if measure.step > 0 else "better"
    return measure.verdict != "same"


def _is_unusual(measure: Measure, usual: Valued) -> bool:
    """Whether the figure is beyond 98% of the usual runs, and well away from their mean."""
    spare = math.floor(0.02 * len(usual))
    is_within = usual[spare][0] <= (measure.after or 0) <= usual[-1 - spare][0]
    return not is_within and abs(measure.growth) >= _UNUSUAL


def _valued(side: Runs, place: str | None, metric: str) -> Valued:
    """Each run's figure, where known, sorted. It is zero in a run that never reached the place."""
    pairs = []
    for run in side.all:
        work = run[place].work if place in run else None
        value = getattr(work, metric) if work else 0
        if value is not None:
            pairs.append((value, work or _whole(run)))
    return sorted(pairs, key=lambda pair: pair[0])


def _whole(run: Observation) -> Work:
    work = run[None].work
    assert work is not None
    return work
