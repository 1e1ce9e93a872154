"""Compare two sets of runs: which place got worse, why, and for whom. No I/O and no clock."""

from collections.abc import Iterable, Mapping

from otel_koji_collector.comparison import mix, significance, subgroups
from otel_koji_collector.comparison.findings import assemble, discount_overtaking, explain_change
from otel_koji_collector.comparison.jobs import JobRuns, Sides, match_jobs
from otel_koji_collector.comparison.measures import (
    FALSE_ALARM_RATE,
    MIN_SAMPLES,
    Figure,
    Limits,
    evidence_for,
    figures_of,
    judged,
    measures_of,
)
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.comparison.results import METRICS, Comparison, Measure, StageComparison
from otel_koji_collector.comparison.runaways import without_runaways
from otel_koji_collector.comparison.sides import on_equal_terms, places_of, renamed_by_model

__all__ = ["METRICS", "MIN_SAMPLES", "Comparison", "Measure", "StageComparison", "compare"]

# Time outside the stages must change by this part of a run's latency to be reported.
_SMALLEST_PART_OF_A_RUN = 0.01


def compare(
    before: Iterable[Observation],
    after: Iterable[Observation],
    smallest: Mapping[str, float] | None = None,
) -> Comparison:
    """`smallest` lowers, for a metric, the least change that is reported."""
    before, after = on_equal_terms(list(before), list(after))
    before, old_runaways = without_runaways(renamed_by_model(before, after), "before")
    after, new_runaways = without_runaways(after, "after")
    keys = match_jobs(before, after)
    sides = Sides(old := JobRuns(before, keys), new := JobRuns(after, keys))
    rows = {
        place: StageComparison(place, len(old.samples[place]), len(new.samples[place]), [], staged)
        for place, staged in places_of(old, new).items()
    }
    figures = [f for row in rows.values() for f in figures_of(row.stage, row.is_stage, sides)]
    floor = _SMALLEST_PART_OF_A_RUN * significance.median(old.values(None, "latency") or [0])
    limits = Limits(smallest or {}, {row.stage: floor for row in rows.values() if not row.is_stage})
    groups = subgroups.subgroups_of(sides)
    share = 1 - subgroups.SHARE_OF_ALARMS if groups else 1

    mix_p = _judge(figures, sides, limits, share, rows)
    changed = [m for row in rows.values() for m in row.measures if m.has_changed]
    searched = [f for f in figures if f.place is not None or f.metric == "failures"]
    confined = subgroups.confined_findings(sides, groups, searched, changed, limits)
    confined = _explain(list(rows.values()), confined, sides)

    result = assemble(list(rows.values()), old, new, "change", confined)
    result.findings += mix.mix_findings(sides, mix_p, limits)
    result.findings.sort(key=lambda finding: finding.verdict != "worse")
    result.jobs, result.runaways = mix.job_shares(sides), old_runaways + new_runaways
    return result


def _judge(
    figures: list[Figure],
    sides: Sides,
    limits: Limits,
    share: float,
    rows: dict[str | None, StageComparison],
) -> float:
    """Fill the rows with judged measures, and return the corrected p-value of the mix of jobs.

    `share` is the part of the allowed false alarms that these tests may use.
    """
    tested = {figure: found for figure in figures if (found := evidence_for(figure, sides))}
    mix_p = mix.mix_p(sides)
    p_values = [evidence.p_value for evidence in tested.values()]
    p_values += [] if mix_p is None else [mix_p]
    p_values = [min(p_value / share, 1) for p_value in significance.holm(p_values)]
    corrected = dict(zip(tested, p_values, strict=False))
    for figure in figures:
        if figure in tested:
            measures = judged(figure, sides, tested[figure], corrected[figure], limits)
        else:
            measures = [] if figure.statistic == "per_run" else measures_of(figure, sides)
        for measure in measures:
            if measure.verdict == "same" and corrected[figure] > FALSE_ALARM_RATE:
                # With many stages and few runs, not even the plainest change could pass the test.
                best = significance.best_rank_p(measure.before_samples, measure.after_samples)
                if best * len(p_values) / share > FALSE_ALARM_RATE:
                    measure.verdict, measure.p_value = "too_few", None
            if measure.statistic != "per_run" or measure.has_changed:
                rows[figure.place].measures.append(measure)
    return 1 if mix_p is None else p_values[-1]


def _explain(rows: list[StageComparison], confined: list[Measure], sides: Sides) -> list[Measure]:
    """Explain each place's changes, and return the confined findings that are still needed.

    A place gets one finding for each metric and direction. A confined one comes first, and then
    the median before the p95 and the mean a run.
    """
    whole, *places = rows
    told = {(m.stage, m.metric, m.verdict) for m in confined}
    for row in places:
        reach_changed = any(measure.statistic == "per_run" for measure in row.measures)
        for measure in row.measures:
            if measure.has_changed and (row.stage, measure.metric, measure.verdict) not in told:
                told.add((row.stage, measure.metric, measure.verdict))
                explain_change(measure, *sides.same_mix, reach_changed=reach_changed)
    discount_overtaking(places, *sides.same_mix)
    if any(place is not None and metric == "failures" for place, metric, _ in told):
        return [measure for measure in confined if measure.stage is not None]
    # No place accounts for the failures, as when requests fail before their first stage.
    for measure in whole.measures:
        is_told = (None, measure.metric, measure.verdict) in told
        if measure.metric == "failures" and measure.has_changed and not is_told:
            explain_change(measure, *sides.same_mix, reach_changed=False)
    return confined
