"""A sample of one agent's runs over time, as the few numbers that the search needs."""

from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from otel_koji_collector.comparison.observations import Observation

MINUTE_MS, HOUR_MS, DAY_MS, WEEK_MS = 60_000, 3_600_000, 86_400_000, 604_800_000

Key = tuple[str | None, str]  # a place, or None for the whole run; and a metric

_MAX_KEYS = 2000  # so that stage names without end cannot fill the memory
# A version counts as new after a day without it, so that a rollback is a release too.
_ABSENT_MS = DAY_MS
# The versions of the first runs were there before the sample began.
_FIRST_RUNS = 20


class Point(NamedTuple):
    """One finished run."""

    start_ms: int
    ref: int  # what `Traffic.load` knows it by
    job: str
    version: str | None
    values: Mapping[Key, float]


class Traffic(Protocol):
    """Where runs come from: a store, or a simulation."""

    def hourly_runs(self, since_ms: int, until_ms: int) -> Mapping[int, int]:
        """The number of runs, by the start of each hour that has some."""

    def points(self, since_ms: int, until_ms: int, per_hour: int) -> Iterable[Point]:
        """About `per_hour` runs of each hour, or all that it has; oldest first."""

    def load(self, refs: Sequence[int]) -> list[Observation]:
        """Read these runs in full. This is the slow part."""


class Column(NamedTuple):
    """The known values of one key, and the number of the run that each belongs to."""

    runs: "array[int]"
    values: "array[float]"


class History:
    """Points as columns, which take a tenth of the memory. Runs are numbered in order of time."""

    def __init__(self, points: Iterable[Point]) -> None:
        self.times, self.refs = array("q"), array("q")
        self.jobs: list[str] = []
        self.columns: dict[Key, Column] = {}
        # When each new version first ran, its name, and the version of the run before.
        self.releases: list[tuple[int, str, str | None]] = []
        previous = None
        last_seen: dict[str, int] = {}
        for number, (start_ms, ref, job, version, values) in enumerate(points):
            self.times.append(start_ms)
            self.refs.append(ref)
            self.jobs.append(job)
            if version is not None:
                if start_ms - last_seen.get(version, 0) > _ABSENT_MS and self._is_running(number):
                    self.releases.append((start_ms, version, previous))
                last_seen[version], previous = start_ms, version
            for key, value in values.items():
                if (column := self.columns.get(key)) is None:
                    if len(self.columns) >= _MAX_KEYS:
                        continue
                    column = self.columns[key] = Column(array("i"), array("d"))
                column.runs.append(number)
                column.values.append(value)
        self.runs_of_job = Counter(self.jobs)

    def _is_running(self, number: int) -> bool:
        """Whether other runs came shortly before. After a quiet weekend every version looks new."""
        if number < _FIRST_RUNS:
            return False
        return self.times[number] - self.times[number - _FIRST_RUNS] <= _ABSENT_MS

    def between(self, since_ms: int, until_ms: int) -> range:
        """The numbers of the runs that began in this period."""
        return range(bisect_left(self.times, since_ms), bisect_left(self.times, until_ms))
