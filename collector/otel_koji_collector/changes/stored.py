"""The runs of a store, as the search for changes reads them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import merge
from operator import attrgetter

from otel_koji.runs.model import Caller
from otel_koji.runs.names import general_name
from otel_koji.store import RunFilter, RunRow, Store
from otel_koji.store.queries import sampled_runs
from otel_koji.store.records.early_failures import EarlyFailure
from otel_koji_collector.changes.history import HOUR_MS, MINUTE_MS, History, Key, Point
from otel_koji_collector.changes.matching import evenly, matched_refs
from otel_koji_collector.changes.rhythm import Rhythm
from otel_koji_collector.comparison import early_failures as early_observations
from otel_koji_collector.comparison import observations
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.comparison.results import FIRST_TOKEN
from otel_koji_collector.comparison.work import usage_of

_RUNS_TO_CHOOSE_FROM = 3000  # a side, in `spread_sides`
_MAX_HOURS = 24 * 62  # of a side; each takes a query, so longer ranges skip hours


class StoredTraffic:
    """One agent's runs. An agent of "" is the runs that have none, and None is all runs.

    A run's ref is its row's id. That of an early failure is its trace's, negated.
    """

    def __init__(self, store: Store, caller: Caller, agent_id: str | None) -> None:
        self._store, self._caller, self._agent_id = store, caller, agent_id

    def hourly_runs(self, since_ms: int, until_ms: int) -> dict[int, int]:
        """The range is widened to whole hours, which the store has already summed."""
        scope = since_ms - since_ms % HOUR_MS, until_ms - until_ms % -HOUR_MS, self._agent_id
        by = "run" if self._agent_id is None else "agent"
        hours = self._store.stats(self._caller, by, *scope, HOUR_MS // MINUTE_MS, latency=False)
        return {start: row["count"] for start, row in hours.items() if row["count"]}

    def points(self, since_ms: int, until_ms: int, per_hour: int) -> Iterator[Point]:
        chosen = RunFilter(self._agent_id, since_ms, until_ms)
        counts = self.hourly_runs(since_ms, until_ms)
        failures: dict[int, list[EarlyFailure]] = defaultdict(list)
        with self._store.database.read() as session:
            for failure in reversed(sampled_runs.failed_early(session, self._caller, chosen)):
                failures[failure.started_ms - failure.started_ms % HOUR_MS].append(failure)
        for hour in evenly(sorted({*counts, *failures}), _MAX_HOURS):
            share = per_hour / (counts.get(hour, 0) + len(failures[hour]))
            part = replace(
                chosen, since_ms=max(hour, since_ms), until_ms=min(hour + HOUR_MS, until_ms)
            )
            with self._store.database.read() as session:
                # The limit matters only if many runs have come since they were counted.
                rows = sampled_runs.finished_runs(session, self._caller, part, share, 4 * per_hour)
            yield from merge(
                (_point(*row) for row in rows),
                (_failed(f) for f in failures[hour] if sampled_runs.is_chosen(f.trace_ref, share)),
                key=attrgetter("start_ms"),
            )

    def load(self, refs: Sequence[int]) -> list[Observation]:
        store = self._store
        with store.database.read() as session:
            rows = sampled_runs.runs_by_id(session, self._caller, [r for r in refs if r > 0])
        kept = evenly(rows, observations.affordable(rows))
        failed = [-ref for ref in refs if ref < 0]
        failed = evenly(failed, round(len(failed) * len(kept) / len(rows))) if rows else failed
        failures = sampled_runs.load_failures(store.database, store.settings, failed)
        return observations.of_rows(store, kept) + list(map(early_observations.observed, failures))

    def spread_sides(
        self, before: tuple[int, int], after: tuple[int, int]
    ) -> tuple[list[Observation], list[Observation]]:
        """Runs from all over two periods, at the same hours of the day where both have them."""
        hourly = [self.hourly_runs(*period) for period in (before, after)]
        sides = [
            list(self.points(*period, _RUNS_TO_CHOOSE_FROM // min(len(hours) or 1, _MAX_HOURS)))
            for period, hours in zip((before, after), hourly, strict=True)
        ]
        history = History(point._replace(values={}) for side in sides for point in side)
        old, new = range(len(sides[0])), range(len(sides[0]), len(history.times))
        refs = matched_refs(history, Rhythm({}), old, new, observations.NEWEST)
        return self.load(refs[0]), self.load(refs[1])


def _failed(failure: EarlyFailure) -> Point:
    values: dict[Key, float] = {(None, "failures"): 1}
    return Point(failure.started_ms, -failure.trace_ref, failure.name, failure.version, values)


def _point(row_id: int, row: RunRow) -> Point:
    """Read from the row alone what `observations.of_run` reads from the spans."""
    failed = row.status == "failed"
    values: dict[Key, float] = defaultdict(float, {(None, "failures"): int(failed)})
    stages = [(general_name(s.name), s) for s in row.read_stages()]
    failed_stages = {name for name, stage in stages if stage.status == "failed"}
    for name, stage in stages:
        if name in failed_stages:
            values[name, "failures"] = 1
        elif stage.status == "complete":
            values[name, "failures"] = 0
            values[name, "latency"] += (stage.end_ms or 0) - (stage.start_ms or 0)
            tokens, cost = usage_of(stage.summary)
            for metric, amount in (("tokens", tokens), ("cost", cost)):
                if amount is not None:
                    values[name, metric] += amount
    if not failed:
        for place in row.read_places() or ():
            if not place.is_stage:
                values[place.name, "latency"] = place.ms
                if place.cost_usd is not None:
                    values[place.name, "cost"] = place.cost_usd
        for metric, value in (
            ("latency", row.duration_ms),
            ("tokens", row.token_count + (row.embedding_tokens or 0)),
            ("cost", row.cost_usd if row.token_count else row.cost_usd or 0),
            (FIRST_TOKEN, row.time_to_first_token_ms),
        ):
            if value is not None:
                values[None, metric] = value
    return Point(row.started_ms, row_id, general_name(row.name), row.version, values)
