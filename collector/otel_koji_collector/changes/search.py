"""Find one agent's changes: search each figure for steps, and have `compare` explain them."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from otel_koji.times import timestamp
from otel_koji_collector.changes.history import HOUR_MS, MINUTE_MS, WEEK_MS, History, Key, Traffic
from otel_koji_collector.changes.matching import matched_refs
from otel_koji_collector.changes.results import Change, change_of
from otel_koji_collector.changes.rhythm import Rhythm
from otel_koji_collector.changes.series import MIN_RUNS, all_series
from otel_koji_collector.changes.steps import Step, find_steps
from otel_koji_collector.changes.timing import Start, start_of
from otel_koji_collector.comparison import Measure, compare, wording
from otel_koji_collector.comparison.results import Within
from otel_koji_collector.comparison.traits import NAME

# Earlier runs show the weekly rhythm, and give a baseline to a change on the first day.
LOOK_BACK_MS = 2 * WEEK_MS
# Higher than the 10% of `compare`, because nobody asked, and live traffic moves by that much.
SMALLEST_CHANGE = 0.15
# Runs are sampled: this many in the searched period, and a third as densely before it.
_SAMPLED_RUNS, _MIN_PER_HOUR = 10_000, 10
_RUNS_FOR_TIMING = 1500
# Runs a side for `compare`. The larger is for a step that is small beside the runs' own spread.
_COMPARED, _COMPARED_IF_FAINT = 500, 1500
_CLEAR = 7  # standard errors that a step should have in the smaller sample
_MAX_COMPARISONS = 12
_MIN_PERIODS = 48  # hours are divided if fewer have runs, as in a young store or a nightly job
_PERIODS_MS = [minutes * MINUTE_MS for minutes in (60, 30, 15, 5, 1)] + [10_000, 1000, 100]
# Steps are explained strongest first. One job's step counts for this part of its strength, and all
# steps above `_CERTAIN` count alike.
_ONE_JOB, _CERTAIN = 0.6, 25
_RARE_JOB = 0.25  # a change in a smaller share of the runs is explained from its own jobs


class Found(NamedTuple):
    changes: list[Change]
    releases: list[tuple[int, str, str | None]]  # as `History.releases`


def search(traffic: Traffic, since_ms: int, until_ms: int) -> Found | None:
    """The changes that began in this period. None if there are too few runs to tell."""
    hourly = traffic.hourly_runs(since_ms - LOOK_BACK_MS, until_ms)
    hours = sum(start + HOUR_MS > since_ms for start in hourly)
    if not hours or sum(hourly.values()) < MIN_RUNS:
        return None
    # A short period is sampled no more densely than the week that it is compared with.
    per_hour = max(_SAMPLED_RUNS // max(hours, min(len(hourly), 168)), _MIN_PER_HOUR)
    recent_ms = min(since_ms, until_ms - WEEK_MS)
    history = History(
        chain(
            traffic.points(since_ms - LOOK_BACK_MS, recent_ms, max(per_hour // 3, _MIN_PER_HOUR)),
            traffic.points(recent_ms, until_ms, per_hour),
        )
    )
    if len(history.times) < MIN_RUNS:
        return None
    explainer = _Explainer(
        traffic, history, Rhythm(hourly), until_ms, max(hourly.values()) > per_hour
    )
    changes = [change for change in explainer.changes(since_ms) if change.at >= timestamp(since_ms)]
    return Found(changes, [release for release in history.releases if release[0] >= since_ms])


class _Explainer:
    """Turns steps into changes. Many series show the same change, and it is reported once."""

    def __init__(
        self, traffic: Traffic, history: History, rhythm: Rhythm, until_ms: int, is_sampled: bool
    ) -> None:
        self.traffic, self.history, self.rhythm, self.until_ms = traffic, history, rhythm, until_ms
        self.period_ms, self.is_sampled = _period_for(history), is_sampled
        self._told: list[tuple[int, Change]] = []
        self._compared: dict[object, list[Measure]] = {}

    def changes(self, since_ms: int) -> list[Change]:
        steps = [
            step
            for series in all_series(self.history, self.period_ms)
            for step in find_steps(series, self.rhythm, self.period_ms)
        ]
        stepped = {step.series.key for step in steps if step.series.kind != "tail"}
        # A place's own figures time a change best. The whole run's catch what those cannot show,
        # such as a new stage.
        steps.sort(key=lambda step: (step.series.key[0] is None, -_rank(step)))
        for step in steps:
            if step.latest_ms > since_ms and not self._is_told(step):
                self._explain(step, stepped)
        return [change for _, change in self._told]

    def _is_told(self, step: Step) -> bool:
        """Whether this step is another view of a change that has been found already."""
        (place, metric), job = step.series.key, step.series.job
        margin = 3 * self.period_ms
        first, last = step.earliest_ms - margin, step.latest_ms + margin
        if place is not None:  # its series has no other step that the known change could be
            first, last = step.since_ms + margin, (step.until_ms or self.until_ms + margin) - margin
            first, last = min(first, step.earliest_ms), max(last, step.latest_ms)
        return any(
            (change.metric, change.verdict) == (metric, _verdict(step))
            and place in (None, change.stage)
            and first <= at_ms <= last
            and not _is_of_another_job(change, job)
            for at_ms, change in self._told
        )

    def _explain(self, step: Step, stepped: set[Key]) -> None:
        """Compare the runs on both sides of a step, and keep the findings that it stands for."""
        at_ms, version = self._timed(step)
        since = max(step.since_ms, at_ms - WEEK_MS)
        until = min(step.until_ms or self.until_ms, at_ms + WEEK_MS)
        for jobs in self._scopes(step):
            findings = self._findings(step, (since, at_ms, until), jobs)
            if found := [finding for finding in findings if _shows(finding, step, stepped)]:
                break
        else:
            return
        if version is not None:
            # Failures are few, so the search misses some that show once the time is known.
            found += [
                f
                for f in findings
                if f.metric == "failures" and f.stage and (f.stage, f.metric) not in stepped
            ]
        for finding in found:
            change = change_of(
                finding,
                at=timestamp(at_ms),
                ended_at=timestamp(step.until_ms) if step.until_ms and step.is_undone else None,
                version=version,
                before_range=f"{timestamp(since)}..{timestamp(at_ms)}",
                after_range=f"{timestamp(at_ms)}..{timestamp(until) * (until < self.until_ms)}",
            )
            if jobs and step.series.job and not change.within:
                change.within = Within(NAME, step.series.job)
                change.sentence = wording.sentence(change)
            if not any(_is_same(change, other) for _, other in self._told):
                self._told.append((at_ms, change))

    def _timed(self, step: Step) -> tuple[int, str | None]:
        """When the step began, and the version that appeared then."""
        nearby = self.history
        if self.is_sampled:
            per_hour = _RUNS_FOR_TIMING * HOUR_MS // (step.latest_ms - step.earliest_ms)
            nearby = History(self.traffic.points(step.earliest_ms, step.latest_ms, per_hour + 1))
        start = start_of(step, self.history, nearby, self.period_ms)
        margin = self.period_ms // 4
        # A release takes a while to reach every instance, so it may come a period before.
        releases = [
            (time, version)
            for time, version, _ in self.history.releases
            if start.earliest_ms - self.period_ms <= time <= start.latest_ms + margin
        ]
        release = min(releases, key=lambda pair: abs(pair[0] - start.at_ms), default=None)
        # Figures that may have changed together are given one time.
        known = [at_ms for at_ms, _ in self._told] + ([release[0]] if release else [])
        at_ms = next((time for time in known if _allows(start, time, margin)), start.at_ms)
        return at_ms, release[1] if release else None

    def _scopes(self, step: Step) -> Iterator[frozenset[str] | None]:
        """The jobs whose runs to compare, in the order to try them. None is all."""
        jobs, sizes = frozenset(step.series.scales), self.history.runs_of_job
        share = sum(sizes[job] for job in jobs) / sizes.total()
        if share >= _RARE_JOB or "" in jobs:
            yield None
        if share < 1 and "" not in jobs:
            yield jobs

    def _findings(
        self, step: Step, times: tuple[int, int, int], jobs: frozenset[str] | None
    ) -> list[Measure]:
        """Compare the runs from `times[0]` to `times[1]` with those from there to `times[2]`."""
        history, series = self.history, step.series
        variance = (
            series.noise * sum(1 / s.weight for s in series.scales.values()) / len(series.scales)
        )
        is_faint = 2 * variance * (_CLEAR / step.size) ** 2 > _COMPARED
        key = times, jobs, is_faint
        if key not in self._compared and len(self._compared) < _MAX_COMPARISONS:
            before, after = (
                [
                    number
                    for number in history.between(*period)
                    if (jobs is None or history.jobs[number] in jobs)
                    and history.times[number] // self.period_ms * self.period_ms in step.expected
                ]
                for period in (times[:2], times[1:])
            )
            size = _COMPARED_IF_FAINT if is_faint else _COMPARED
            old, new = matched_refs(history, self.rhythm, before, after, size)
            result = compare(self.traffic.load(old), self.traffic.load(new))
            self._compared[key] = result.findings + [m for m in result.run.measures if m.sentence]
        return self._compared.get(key, [])


def _period_for(history: History) -> int:
    enough = min(_MIN_PERIODS, len(history.times) // 3)
    return next(
        (ms for ms in _PERIODS_MS if len({time // ms for time in history.times}) >= enough),
        _PERIODS_MS[-1],
    )


def _rank(step: Step) -> float:
    """The step of all jobs together goes first, unless one job alone shows it far more clearly."""
    return min(step.strength, _CERTAIN) * (1 if step.series.job is None else _ONE_JOB)


def _verdict(step: Step) -> str:
    return "worse" if step.size > 0 else "better"


def _is_of_another_job(change: Change, job: str | None) -> bool:
    within = change.within
    return job is not None and within is not None and within.key == NAME and within.value != job


def _allows(start: Start, time_ms: int, margin_ms: int) -> bool:
    return start.earliest_ms - margin_ms <= time_ms <= start.latest_ms + margin_ms


def _shows(finding: Measure, step: Step, stepped: set[Key]) -> bool:
    """Whether this finding is what the step saw. A place with steps of its own is timed by them."""
    place, metric = step.series.key
    is_elsewhere = finding.statistic != "per_run" and (finding.stage, metric) in stepped
    if step.series.kind == "tail" and step.series.key in stepped and not finding.within:
        return False  # after a step in all runs, the tail fills and empties with the daily rhythm
    return (
        (finding.metric, finding.verdict) == (metric, _verdict(step))
        and (finding.stage == place or (place is None and not is_elsewhere))
        and not finding.is_mix
        and abs(finding.growth) >= SMALLEST_CHANGE
    )


def _is_same(first: Change, second: Change) -> bool:
    fields = ("stage", "metric", "verdict", "within", "at")
    return all(getattr(first, name) == getattr(second, name) for name in fields)
