"""Compare like with like. A job is the runs of one agent that have the same name.

Tests are made within each job and then combined. Figures and causes come from both sides redrawn
with the same mix of jobs, so that a busier job does not look like a change in the others.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property

from otel_koji_collector.comparison.observations import Observation, source_of
from otel_koji_collector.comparison.sides import Runs
from otel_koji_collector.comparison.significance import Group, Table

Job = tuple[str | None, str]  # the agent, and the name less its ids

# Names with fewer runs than this on both sides together are compared as one job.
_FEWEST_RUNS = 6
_RARE = "rare"
# A redrawn side repeats each run about three times, so that rounding hardly changes its weight.
# A large side needs no repeats.
_REPEATS, _LARGE = 3, 1000


def job_of(run: Observation) -> Job:
    return source.job if (source := source_of(run)) else (None, "")


def by_job(runs: Iterable[Observation]) -> dict[Job, list[Observation]]:
    grouped = defaultdict(list)
    for run in runs:
        grouped[job_of(run)].append(run)
    return dict(grouped)


def match_jobs(before: list[Observation], after: list[Observation]) -> dict[Job, Hashable]:
    """Give the same key to the jobs that are compared as one. If none match, all are one."""
    old, new = by_job(before), by_job(after)
    keys: dict[Job, Hashable] = {
        job: job if len(old.get(job, ())) + len(new.get(job, ())) >= _FEWEST_RUNS else _RARE
        for job in (*old, *new)
    }
    arrived = [job for job in new if job not in old and keys[job] != _RARE]
    gone = [job for job in old if job not in new and keys[job] != _RARE]

    def pair(job: Job, candidates: list[Job]) -> None:
        if len(candidates) == 1:
            keys[job] = candidates[0]
            arrived.remove(candidates[0])

    for job in gone:  # each side may have come from a service with a name of its own
        pair(job, [other for other in arrived if other[1] == job[1]])
    if not {keys[job] for job in old} & {keys[job] for job in new} - {_RARE}:
        return dict.fromkeys(keys, _RARE)
    for job in (job for job in gone if keys[job] == job):
        # A job was renamed if one new job has most of its stages and a similar share of the runs.
        expected = len(old[job]) / len(before) * len(after)
        similar = [other for other in arrived if 1 / 2 <= len(new[other]) / expected <= 2]
        pair(job, [other for other in similar if _alike(old[job], new[other])])
    return keys


def _alike(first: list[Observation], second: list[Observation]) -> bool:
    a, b = (
        {name for run in runs for name, s in run.items() if name and s.work and s.work.is_stage}
        for runs in (first, second)
    )
    return 2 * len(a & b) >= len(a | b)


class JobRuns(Runs):
    """One side, divided among the keys of `match_jobs`."""

    def __init__(self, runs: Iterable[Observation], keys: Mapping[Job, Hashable]) -> None:
        super().__init__(runs)
        self.keys = keys
        grouped = defaultdict(list)
        for run in self.all:
            grouped[keys[job_of(run)]].append(run)
        self.jobs = {key: Runs(own) for key, own in grouped.items()}

    def only(self, is_kept: Callable[[Observation], bool]) -> "JobRuns":
        return JobRuns(filter(is_kept, self.all), self.keys)


class Sides:
    """Both sides of a comparison, job by job."""

    def __init__(self, old: JobRuns, new: JobRuns) -> None:
        self.old, self.new = old, new
        self.matched = [(own, new.jobs[key]) for key, own in old.jobs.items() if key in new.jobs]
        self.is_one_job = len(old.jobs.keys() | new.jobs.keys()) < 2

    def groups(self, place: str | None, metric: str) -> list[Group]:
        """The values on each side, for every job that has some on both."""
        pairs = ((a.values(place, metric), b.values(place, metric)) for a, b in self.matched)
        return [(a, b) for a, b in pairs if a and b]

    def reach_tables(self, place: str | None) -> list[Table]:
        """How many of each job's completed runs went through the place, on each side."""
        return [
            Table(len(a.in_completed[place]), a.completed, len(b.in_completed[place]), b.completed)
            for a, b in self.matched
            if a.completed and b.completed
        ]

    @cached_property
    def same_mix(self) -> tuple[Runs, Runs]:
        """Both sides with an equal number of runs of each job that they share.

        That number follows the harmonic mean of the job's two sizes, which gives little weight
        to a job that one side knows from only a few runs.
        """
        if self.is_one_job:
            return self.old, self.new
        repeats = _REPEATS if max(len(self.old.all), len(self.new.all)) <= _LARGE else 1
        drawn: tuple[list[Observation], list[Observation]] = [], []
        for old, new in self.matched:
            a, b = len(old.all), len(new.all)
            size = round(repeats * 2 * a * b / (a + b))
            for runs, side in zip(drawn, (old, new), strict=True):
                runs += [side.all[n * len(side.all) // size] for n in range(size)]
        return Runs(drawn[0], self.old), Runs(drawn[1], self.new)
