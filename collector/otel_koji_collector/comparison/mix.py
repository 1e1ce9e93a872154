"""Changes of the whole run that come from the shares of the jobs, and not from any job itself."""

from collections import Counter
from collections.abc import Iterator

from otel_koji_collector.comparison import significance, wording
from otel_koji_collector.comparison.jobs import Sides, job_of
from otel_koji_collector.comparison.measures import FALSE_ALARM_RATE, MIN_SAMPLES, Limits
from otel_koji_collector.comparison.results import (
    MIX,
    Cause,
    Example,
    Examples,
    JobShare,
    Measure,
)
from otel_koji_collector.comparison.sides import Runs
from otel_koji_collector.comparison.significance import Table, mean

_MAX_JOBS_LISTED = 50
_EXAMPLES = 3
_NONE = Runs([])


def job_shares(sides: Sides) -> list[JobShare]:
    """The jobs with the most runs."""
    if sides.is_one_job:
        return []
    old, new = (Counter(map(job_of, side.all)) for side in (sides.old, sides.new))
    largest = (old + new).most_common(_MAX_JOBS_LISTED)
    return [JobShare(job[1], old[job], new[job]) for job, _ in largest]


def mix_p(sides: Sides) -> float | None:
    """Test whether any job's share of the runs changed. None if there is nothing to test."""
    sizes = len(sides.old.all), len(sides.new.all)
    if sides.is_one_job or min(sizes) < MIN_SAMPLES:
        return None
    tables = [Table(len(a.all), sizes[0], len(b.all), sizes[1]) for a, b in _pairs(sides)]
    tests = len(tables) if len(tables) > 2 else 1  # with two jobs, both tests are the same
    return min(min(significance.by_count([table]).p_value for table in tables) * tests, 1)


def mix_findings(sides: Sides, p_value: float, limits: Limits) -> Iterator[Measure]:
    """Each finding has the real means of both sides, and the share of the change that is mix."""
    for metric in ("cost", "latency", "tokens", "failures") if p_value <= FALSE_ALARM_RATE else ():
        old, new = sides.old.values(None, metric), sides.new.values(None, metric)
        if not old or not new:
            continue
        figure = Measure(None, metric, "mean", mean(old), mean(new), len(old), len(new))
        parts = []
        for a, b in _pairs(sides):
            values = a.values(None, metric), b.values(None, metric)
            shares = len(values[0]) / len(old), len(values[1]) / len(new)
            if means := [mean(side) for side in values if side]:
                # A job adds to the change by the share that it gained, times how far it lies
                # from the middle. What its own figure did is left to the other findings.
                distance = mean(means) - (mean(old) + mean(new)) / 2
                parts.append((shares[1] - shares[0], distance, a, b))
        amount = sum(gain * distance for gain, distance, _, _ in parts)
        alone = Measure(None, metric, "mean", mean(old), mean(old) + amount, 0, 0)
        grown = [part for part in parts if part[0] > 0]
        if (
            grown
            and limits.is_large(figure)
            and limits.is_large(alone)
            and amount / figure.step > 0
        ):
            if metric == "failures" and significance.by_rate([(old, new)]).p_value > 0.01:
                continue  # a few failures in a small job would pass for its usual rate
            _, _, before, after = max(grown, key=lambda part: part[0] * part[1] * amount)
            yield _finding(figure, amount, p_value, before, after, sides)


def _finding(
    figure: Measure, amount: float, p_value: float, before: Runs, after: Runs, sides: Sides
) -> Measure:
    """`before` and `after` are the runs of the job that grew."""
    name = Counter(map(job_of, after.all)).most_common(1)[0][0][1]
    shares = len(before.all) / len(sides.old.all), len(after.all) / len(sides.new.all)
    figure.statistic = "rate" if figure.metric == "failures" else "mean"
    figure.verdict = "worse" if amount > 0 else "better"
    figure.p_value, figure.effect = p_value, amount
    figure.causes = [Cause(MIX, name, round(amount / figure.step, 4), *shares)]
    figure.examples = Examples(_typical(sides.old, figure.metric), _typical(after, figure.metric))
    figure.sentence = wording.sentence(figure)
    return figure


def _typical(runs: Runs, metric: str) -> list[Example]:
    """The runs nearest the median, or failed runs."""
    target = 1 if metric == "failures" else significance.median(runs.values(None, metric))
    found = [
        Example(s.work.source.trace_id, s.work.source.run_id, value)
        for s in runs.samples[None]
        if s.work and s.work.source.run_id and (value := getattr(s, metric)) is not None
    ]
    return sorted(found, key=lambda example: abs(example.value - target))[:_EXAMPLES]


def _pairs(sides: Sides) -> list[tuple[Runs, Runs]]:
    old, new = sides.old.jobs, sides.new.jobs
    return [(old.get(key, _NONE), new.get(key, _NONE)) for key in {**old, **new}]
