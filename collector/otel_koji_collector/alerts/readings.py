"""What a rule measures in its window, and the stage that is most to blame for it."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.runs.names import error_group
from otel_koji.store import RunFilter, Store
from otel_koji_collector.alerts.rules import Rule

MAX_FIRING = 100
_MINUTE_MS = 60_000
_LONG_MS = 3_600_000
_AHEAD_MS = 300_000  # a sender's clock may run ahead
_RUNS_READ, _CALLS_READ = 200, 5000


class Reading(NamedTuple):
    value: float = 0
    runs: int = 0
    is_partial: bool = False
    failed_early: int = 0  # of `runs`, the requests that failed before they made one
    is_estimate: bool = False  # the spend includes that of runs which a sampler dropped

    def is_over(self, rule: Rule) -> bool:
        return self.value > rule.limit


class Culprit(NamedTuple):
    stage: str | None  # None is outside every stage
    share: float
    error: str | None = None
    among: int | None = None  # the number of runs that the share is of, if not all


class Window:
    """The runs and the calls of one tenant that began within a rule's window."""

    def __init__(self, store: Store, rule: Rule, tenant: str, now_ms: int) -> None:
        self._store, self._rule, self._caller = store, rule, Caller(tenant)
        since, until = now_ms - rule.window_ms, now_ms + _AHEAD_MS
        if rule.window_ms >= _LONG_MS:  # whole minutes are summed already; part of one is not
            since -= since % _MINUTE_MS
        self._scope = since, until - until % _MINUTE_MS, rule.agent_id

    def readings(self) -> dict[str, Reading]:
        """Return the readings by subject, highest first. Of users and labels, only the top ones."""
        rule = self._rule
        if rule.per in (None, "agent"):
            dimension, latency = rule.per or "run", rule.measure == "p95"
            groups = self._store.stats(self._caller, dimension, *self._scope, latency=latency)
            found = {name: self._reading(group, group["count"]) for name, group in groups.items()}
            if rule.measure == "failure_rate":
                self._add_early_failures(found)
        else:
            found = self._spenders(limit=MAX_FIRING)
        return dict(sorted(found.items(), key=lambda pair: -pair[1].value))

    def reading_of(self, subject: str) -> Reading:
        """Return the reading of a subject that `readings` left out."""
        if self._rule.per in (None, "agent"):
            return Reading()
        return self._spenders(limit=1, name=subject).get(subject, Reading())

    def culprit(self, subject: str, reading: Reading) -> Culprit | None:
        per, (since, until, agent_id) = self._rule.per, self._scope
        runs = RunFilter(subject or None if per == "agent" else agent_id, since, until)
        if per == "user":
            runs = replace(runs, user_id=subject)
        elif per not in (None, "agent"):
            runs = replace(runs, labels=((str(per).removeprefix("label."), subject),))
        if self._rule.measure == "failure_rate":
            return self._failing(runs, reading)
        if self._rule.measure == "p95":
            return self._slow(runs, reading)
        return self._expensive(runs, reading)

    def _add_early_failures(self, found: dict[str, Reading]) -> None:
        for agent, early in self._store.early_failures(self._caller, *self._scope).items():
            subject = agent if self._rule.per else ""
            rate, runs, _, before, _ = found.get(subject, Reading())
            failures = round(rate * runs) + early
            found[subject] = Reading(failures / (runs + early), runs + early, False, before + early)

    def _spenders(self, limit: int, name: str | None = None) -> dict[str, Reading]:
        by = str(self._rule.per)
        groups, _ = self._store.spenders(self._caller, by, *self._scope, limit=limit, name=name)
        return {group["name"]: self._reading(group, group["runs"]) for group in groups}

    def _reading(self, group: Row, runs: int) -> Reading:
        if self._rule.measure == "spend_usd":
            spend, is_partial = group["estimated_cost_usd"], group["cost_partial"]
            runs = max(runs, int(bool(spend)))  # a run that began before the window can spend in it
            return Reading(spend or 0, runs, is_partial, is_estimate=spend != group["cost_usd"])
        if self._rule.measure == "p95":
            return Reading(group["p95_ms"] or 0, runs)
        return Reading(group["errors"] / max(runs, 1), runs)

    def _failing(self, runs: RunFilter, reading: Reading) -> Culprit | None:
        rows, more = self._store.page(self._caller, replace(runs, status="failed"), _RUNS_READ)
        found = _largest((row.error_stage, 1) for row in rows)
        if found is None:
            return None
        errors = Counter(error_group(r.error or "") for r in rows if r.error_stage == found.stage)
        among = len(rows) if more or reading.failed_early else None
        return found._replace(error=errors.most_common(1)[0][0], among=among)

    def _slow(self, runs: RunFilter, reading: Reading) -> Culprit | None:
        slowest = min(reading.runs // 20 + 1, _RUNS_READ)
        rows, _ = self._store.page(self._caller, runs, slowest, sort="latency")
        return _largest((place.name, place.ms) for row in rows for place in row.read_places() or ())

    def _expensive(self, runs: RunFilter, reading: Reading) -> Culprit | None:
        if self._rule.per in (None, "agent"):
            scope = runs.since_ms, runs.until_ms, runs.agent_id
            stages = self._store.stats(self._caller, "stage", *scope, latency=False)
            return _largest(
                ((name, s["estimated_cost_usd"] or 0) for name, s in stages.items()), reading.value
            )
        costs, among = self._store.spend_by_stage(self._caller, runs, _CALLS_READ)
        found = _largest(costs.items())
        return found and found._replace(among=among)


def _largest(amounts: Iterable[tuple[str | None, float]], whole: float = 0) -> Culprit | None:
    """Return the stage with the largest sum. What is left of `whole` belongs to no stage."""
    sums: dict[str | None, float] = defaultdict(float)
    for name, amount in amounts:
        sums[name] += amount
    sums[None] += max(whole - sum(sums.values()), 0)
    name, total = max(sums, key=sums.__getitem__), sum(sums.values())
    return Culprit(name, sums[name] / total) if total else None
