"""Search every agent of a store, and keep a collector from spending much of its time on that."""

import math
import threading
from collections import OrderedDict
from time import monotonic
from typing import NamedTuple
from weakref import WeakKeyDictionary

from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.store import Store
from otel_koji.times import now_ms, parse_timestamp, timestamp
from otel_koji_collector.changes.history import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from otel_koji_collector.changes.new_errors import new_errors
from otel_koji_collector.changes.results import Change, Changes, Release
from otel_koji_collector.changes.search import LOOK_BACK_MS, search
from otel_koji_collector.changes.stored import StoredTraffic

MAX_AGENTS = 100  # the busiest are searched
MAX_DAYS = 31
# A collector repeats a search only while it has spent under this share of its time on searches.
# Unused time is saved, up to `_BURST_SECONDS`, so that a small store always gives fresh answers.
TIME_SHARE, _BURST_SECONDS = 0.03, 8
# With no time left, a result is still renewed if the number of runs has changed by this part, as
# after an import. In a week of steady traffic that does not happen.
_MOSTLY_NEW = 0.25
_REMEMBERED = 1000  # results, each of one agent and period
_SAME_CHANGE_MS = 3 * HOUR_MS


class Period(NamedTuple):
    """None is the default: until now, and since a week before the end."""

    since_ms: int | None = None
    until_ms: int | None = None

    def bounds(self) -> tuple[int, int]:
        until = min(now := now_ms(), now if self.until_ms is None else self.until_ms)
        since = until - WEEK_MS if self.since_ms is None else self.since_ms
        if since >= until:
            raise BadInput("the time range ends before it starts")
        if until - since > MAX_DAYS * DAY_MS + HOUR_MS:
            raise BadInput(f"a search for changes covers at most {MAX_DAYS} days")
        return max(since, 0), until


class _OfAgent(NamedTuple):
    changes: list[Change] | None  # None if there were too few runs
    releases: list[Release]
    runs: int
    searched_ms: int


def find_changes(store: Store, caller: Caller, period: Period, agent_id: str | None) -> Changes:
    """Search now, whatever it costs."""
    since, until = period.bounds()
    agents = _agents(store, caller, since, until, agent_id)
    found = {a: _search(store, caller, a, since, until, runs) for a, runs in agents.items()}
    return _gathered(found, agents, since, until)


class Searches:
    """A collector's searches. A result is used again while nothing is new or no time is left."""

    def __init__(self) -> None:
        self._searching = threading.Lock()  # one search at a time
        self._results: OrderedDict[object, _OfAgent] = OrderedDict()
        self._earned_at = -math.inf  # when the searches so far will have taken only their share

    def changes(
        self, store: Store, caller: Caller, period: Period, agent_id: str | None
    ) -> Changes:
        since, until, agents, keys = self._plan(store, caller, period, agent_id)
        found = {}
        # The oldest result is renewed first, so that every agent gets its turn.
        for agent in sorted(agents, key=lambda agent: self._age(keys[agent])):
            key, runs = keys[agent], agents[agent]
            if (known := self._usable(key, runs)) is None:
                with self._searching:
                    if (known := self._usable(key, runs)) is None:
                        began = monotonic()
                        known = _search(store, caller, agent, *_widened(period), runs)
                        self._keep(key, known, monotonic() - began)
            found[agent] = known
        return _gathered(found, agents, since, until)

    def known(
        self, store: Store, caller: Caller, period: Period, agent_id: str | None
    ) -> Changes | None:
        """The last results, at once. None if some agent has not been searched yet."""
        since, until, agents, keys = self._plan(store, caller, period, agent_id)
        found = {agent: known for agent in agents if (known := self._results.get(keys[agent]))}
        return _gathered(found, agents, since, until) if len(found) == len(agents) else None

    def _plan(
        self, store: Store, caller: Caller, period: Period, agent_id: str | None
    ) -> tuple[int, int, dict[str, int], dict[str, object]]:
        widened = _widened(period)
        # Periods that end now and begin within the last week are all answered by one search.
        shared = None if _is_recent(period) else [time_ms // MINUTE_MS for time_ms in widened]
        agents = _agents(store, caller, *widened, agent_id)
        keys: dict[str, object] = {a: (caller.tenant, caller.app, a, str(shared)) for a in agents}
        return *period.bounds(), agents, keys

    def _age(self, key: object) -> int:
        return known.searched_ms if (known := self._results.get(key)) else 0

    def _usable(self, key: object, runs: int) -> _OfAgent | None:
        known = self._results.get(key)
        if known is None or abs(runs - known.runs) > _MOSTLY_NEW * known.runs:
            return None
        return None if monotonic() >= self._earned_at and _is_outdated(known, runs) else known

    def _keep(self, key: object, result: _OfAgent, seconds: float) -> None:
        earliest = monotonic() - _BURST_SECONDS / TIME_SHARE
        self._earned_at = max(self._earned_at, earliest) + seconds / TIME_SHARE
        self._results[key] = result
        self._results.move_to_end(key)
        if len(self._results) > _REMEMBERED:
            self._results.popitem(last=False)


_searches: WeakKeyDictionary[Store, Searches] = WeakKeyDictionary()


def searches_of(store: Store) -> Searches:
    """The API, the dashboard and alerts share their results and their time."""
    return _searches.setdefault(store, Searches())


def _is_recent(period: Period) -> bool:
    since, until = period.bounds()
    return period.until_ms is None and until - since <= WEEK_MS + MINUTE_MS


def _widened(period: Period) -> tuple[int, int]:
    return (Period() if _is_recent(period) else period).bounds()


def _is_outdated(known: _OfAgent, runs: int) -> bool:
    """Runs can also be revised or erased, which need not change their number."""
    return known.runs != runs or now_ms() - known.searched_ms > 10 * MINUTE_MS


def _agents(
    store: Store, caller: Caller, since_ms: int, until_ms: int, agent_id: str | None
) -> dict[str, int]:
    """The busiest agents and their numbers of runs. The range is widened to whole hours."""
    scope = since_ms - since_ms % HOUR_MS, until_ms - until_ms % -HOUR_MS, agent_id
    groups = store.stats(caller, "agent", *scope, latency=False)
    busiest = sorted(groups, key=lambda agent: -groups[agent]["count"])[:MAX_AGENTS]
    return {agent: groups[agent]["count"] for agent in busiest if groups[agent]["count"]}


def _search(
    store: Store, caller: Caller, agent: str, since_ms: int, until_ms: int, runs: int
) -> _OfAgent:
    traffic = StoredTraffic(store, caller, agent)
    if (found := search(traffic, since_ms, until_ms)) is None:
        return _OfAgent(None, [], runs, now_ms())
    changes = found.changes
    hourly = traffic.hourly_runs(since_ms - LOOK_BACK_MS, until_ms)
    for error in new_errors(store, caller, agent, since_ms, until_ms, hourly):
        at_ms = parse_timestamp(error.at)
        error.version = next((v for t, v, _ in found.releases if abs(at_ms - t) <= HOUR_MS), None)
        if same := next((change for change in changes if _tells_of(change, error)), None):
            same.is_new_error = True
        else:
            changes.append(error)
    for change in changes:
        change.agent_id, change.tenant = agent or None, caller.tenant
        if change.version is not None:
            change.sentence = f"{change.sentence}; version {change.version} appeared then"
    releases = [Release(agent or None, v, timestamp(t), before) for t, v, before in found.releases]
    return _OfAgent(changes, releases, runs, now_ms())


def _tells_of(change: Change, error: Change) -> bool:
    """Whether a rise in failures is this new error."""
    return (
        (change.stage, change.metric, change.verdict) == (error.stage, "failures", "worse")
        and abs(parse_timestamp(change.at) - parse_timestamp(error.at)) <= _SAME_CHANGE_MS
        and error.causes[0].name in [cause.name for cause in change.causes[:1]]
    )


def _gathered(
    found: dict[str, _OfAgent], agents: dict[str, int], since: int, until: int
) -> Changes:
    start, end = timestamp(since), timestamp(until)
    items = [c for own in found.values() for c in own.changes or () if start <= c.at < end]
    versions = [r for own in found.values() for r in own.releases if start <= r.at < end]
    too_few = [agent or None for agent in agents if found[agent].changes is None]
    searched = min((own.searched_ms for own in found.values()), default=now_ms())
    versions.sort(key=lambda release: release.at)
    return Changes(in_order(items), versions, start, end, timestamp(searched), len(agents), too_few)


def in_order(items: list[Change]) -> list[Change]:
    """Worse before better, lasting before ended, and then the newest and the largest first."""
    items = sorted(items, key=lambda change: (change.at, abs(change.growth)), reverse=True)
    return sorted(items, key=lambda change: (change.verdict != "worse", bool(change.ended_at)))
