"""Find changes that are confined to some of the runs, such as those of one region."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from otel_koji_collector.comparison import significance
from otel_koji_collector.comparison.findings import explain_change
from otel_koji_collector.comparison.jobs import JobRuns, Sides
from otel_koji_collector.comparison.measures import (
    FALSE_ALARM_RATE,
    MIN_SAMPLES,
    Figure,
    Limits,
    evidence_for,
    judged,
    measures_of,
)
from otel_koji_collector.comparison.observations import Observation, source_of
from otel_koji_collector.comparison.results import Measure, Within
from otel_koji_collector.comparison.significance import Evidence
from otel_koji_collector.comparison.traits import MODEL, USER, VERSION, Trait

# The part of the allowed false alarms that this search gets. The tests of all runs get the rest.
SHARE_OF_ALARMS = 0.2
_MAX_SUBGROUPS = 100  # the largest are kept
_MAX_VALUES = 3  # of one key, in one figure; a change in more is not confined
# The chance of calling a change confined when it is the same in all runs.
_FALSE_CONFINEMENT_RATE = 0.02


class Subgroup(NamedTuple):
    trait: Trait
    sides: Sides
    is_new: bool  # too few runs had the trait before, so it is compared with all of those


class _Tested(NamedTuple):
    subgroup: Subgroup
    evidence: Evidence


def subgroups_of(sides: Sides) -> list[Subgroup]:
    """One for each trait that enough runs have and enough runs lack."""
    old, new = _members(sides.old.all), _members(sides.new.all)
    distinct: dict[tuple[int, ...], Trait] = {}
    for trait, members in new.items():
        if MIN_SAMPLES <= len(members) <= len(sides.new.all) - MIN_SAMPLES:
            distinct.setdefault(tuple(members), trait)
    found = []
    for numbers in sorted(distinct, key=len, reverse=True)[:_MAX_SUBGROUPS]:
        trait = distinct[numbers]
        is_new = len(old[trait]) < MIN_SAMPLES
        before = sides.old if is_new else _picked(sides.old, old[trait])
        found.append(Subgroup(trait, Sides(before, _picked(sides.new, numbers)), is_new))
    return found


def confined_findings(
    sides: Sides,
    subgroups: Sequence[Subgroup],
    figures: Iterable[Figure],
    overall: Sequence[Measure],
    limits: Limits,
) -> list[Measure]:
    """`overall` holds the measures that changed in all runs taken together."""
    tested = {
        figure: [
            _Tested(subgroup, evidence)
            for subgroup in subgroups
            if (evidence := evidence_for(figure, subgroup.sides, is_subgroup=True))
            and evidence.variance  # with no failure at all, say, nothing could be found
        ]
        for figure in figures
    }
    searched = sum(map(len, tested.values())) / SHARE_OF_ALARMS
    findings: list[Measure] = []
    for figure, results in tested.items():
        for verdict, sign in (("worse", 1), ("better", -1)):
            is_known = any(
                (m.stage, m.verdict) == (figure.place, verdict)
                and (figure.metric == m.metric or figure.statistic == m.statistic == "per_run")
                for m in overall
            )
            # A change that is already established needs only to be located.
            correction = len(results) if is_known else searched
            candidates = [
                result
                for result in results
                if result.evidence.effect * sign > 0
                and result.evidence.p_value * correction <= FALSE_ALARM_RATE
                and (is_known or _may_stand_alone(result, figure, sides, limits))
            ]
            for result in _accounting_for_it(candidates, len(results), figure, sides, limits):
                p_value = result.evidence.p_value * correction
                findings += _explained(result, p_value, figure, sides, limits)
    first: dict[object, Measure] = {}
    for finding in findings:
        first.setdefault((finding.stage, finding.metric, finding.verdict, finding.within), finding)
    return list(first.values())


def _may_stand_alone(result: _Tested, figure: Figure, sides: Sides, limits: Limits) -> bool:
    """Users and new hosts always differ from the others, so they must move the overall mean."""
    key = result.subgroup.trait[0]
    if key in (VERSION, MODEL) or not (key == USER or result.subgroup.is_new):
        return True
    mean = figure._replace(statistic="mean") if figure.statistic == "median" else figure
    return any(
        limits.is_large(measure) and measure.step * result.evidence.effect > 0
        for measure in measures_of(mean, sides)
    )


def _accounting_for_it(
    candidates: list[_Tested], tried: int, figure: Figure, sides: Sides, limits: Limits
) -> list[_Tested]:
    """Choose the changed values of the most telling key, if the other runs did not change."""
    candidates = [
        c for c in candidates if _has_changed(figure, c.subgroup.sides, c.evidence, limits)
    ]
    # This is largest for the subgroup that holds all the changed runs and no others.
    candidates.sort(
        key=lambda c: -(c.evidence.effect**2) * len(c.subgroup.sides.new.samples[figure.place])
    )
    chosen = [c for c in candidates if c.subgroup.trait[0] == candidates[0].subgroup.trait[0]]
    if not 0 < len(chosen) <= _MAX_VALUES:
        return []
    rest = _without(sides, [result.subgroup for result in chosen])
    if (evidence := evidence_for(figure, rest, is_subgroup=True)) is None:
        if figure.statistic != "per_run" or not _could_be_reached(figure, rest):
            return []
        evidence = Evidence(1, 0, 0)  # all or none of the other runs reach the place, as before
    if evidence.effect * chosen[0].evidence.effect > 0 and _has_changed(
        figure, rest, evidence, limits
    ):
        return []
    p_values = (significance.difference_p(result.evidence, evidence) for result in chosen)
    return chosen if max(p_values) * tried <= _FALSE_CONFINEMENT_RATE else []


def _has_changed(figure: Figure, sides: Sides, evidence: Evidence, limits: Limits) -> bool:
    return any(m.has_changed for m in judged(figure, sides, evidence, evidence.p_value, limits))


def _could_be_reached(figure: Figure, rest: Sides) -> bool:
    """Whether enough of the other runs could have reached the place."""
    return sum(table.second for table in rest.reach_tables(figure.place)) >= MIN_SAMPLES


def _explained(
    result: _Tested, p_value: float, figure: Figure, sides: Sides, limits: Limits
) -> Iterator[Measure]:
    own = result.subgroup.sides
    for measure in judged(figure, own, result.evidence, p_value, limits):
        if measure.has_changed:
            measure.within = Within(*result.subgroup.trait)
            explain_change(measure, *own.same_mix, reach_changed=figure.statistic == "per_run")
            # The effect is on the mean of all runs, so that findings can be ranked by it.
            measure.effect = (measure.effect or 0) * len(own.new.all) / len(sides.new.all)
            yield measure


def _members(runs: Sequence[Observation]) -> dict[Trait, list[int]]:
    members = defaultdict(list)
    for number, run in enumerate(runs):
        for trait in _traits(run):
            members[trait].append(number)
    return members


def _picked(side: JobRuns, numbers: Iterable[int]) -> JobRuns:
    return JobRuns((side.all[number] for number in numbers), side.keys)


def _without(sides: Sides, subgroups: Sequence[Subgroup]) -> Sides:
    traits = {subgroup.trait for subgroup in subgroups}
    old, new = (s.only(lambda run: traits.isdisjoint(_traits(run))) for s in (sides.old, sides.new))
    return Sides(old, new)


def _traits(run: Observation) -> tuple[Trait, ...]:
    return source.traits if (source := source_of(run)) else ()
