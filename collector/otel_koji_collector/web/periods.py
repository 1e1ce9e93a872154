"""The time range of a page, and the steps of its charts."""

import math
from typing import Any, NamedTuple

from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.store import RunFilter
from otel_koji.times import now_ms
from otel_koji_collector.api.parameters import Moment, Text, moment_ms
from otel_koji_collector.api.routing import ApiRequest

_MINUTE_MS = 60_000
_DAY_MINUTES = 1440
# The steps that a chart can have, in minutes. Steps under an hour are summed from per-minute
# statistics, so they are used only for ranges of a few hours.
_STEPS = (1, 2, 5, 10, 60, 180, 360, _DAY_MINUTES)
_MAX_POINTS = 62


class ScopeQuery(Struct, kw_only=True):
    agent_id: Text | None = None
    since: Moment | None = None
    until: Moment | None = None


class Scope(NamedTuple):
    """The time range and agent that a page shows, in the order of `Store.stats`'s arguments."""

    since_ms: int | None
    until_ms: int | None
    agent_id: str | None

    def runs(self, **filters: Any) -> RunFilter:
        """Return a filter for the runs in this scope that also match `filters`."""
        return RunFilter(**self._asdict(), **filters)


def scope_of(query: ScopeQuery) -> Scope:
    """Return the query's scope, widened to whole minutes because the store sums by the minute."""
    since, until = moment_ms("since", query.since), moment_ms("until", query.until)
    if since is not None and until is not None and since >= until:
        raise BadInput("the time range ends before it starts")
    return Scope(
        since and since // _MINUTE_MS * _MINUTE_MS, until and _minute_up(until), query.agent_id
    )


def over_time(request: ApiRequest, scope: Scope, dimension: str, name: str | None = None) -> Row:
    """Return a chart's step and series. Every step has a point, even if it has no runs."""
    since, until, agent_id = scope
    if since is None:
        since, until = _extent(request, until, agent_id)
    elif until is None:
        until = _minute_up(max(now_ms(), since + 1))
    minutes = (until - since) // _MINUTE_MS
    many_days = _DAY_MINUTES * math.ceil(minutes / _DAY_MINUTES / _MAX_POINTS)
    step = next((step for step in _STEPS if minutes <= step * _MAX_POINTS), many_days)
    series = request.store.stats(request.caller, dimension, since, until, agent_id, step, name=name)
    step_ms = step * _MINUTE_MS
    return {
        "step_ms": step_ms,
        "series": [
            {"start_ms": start, **series.get(start, {"count": 0, "errors": 0})}
            for start in range(since // step_ms * step_ms, until, step_ms)
        ],
    }


def _extent(request: ApiRequest, until: int | None, agent_id: str | None) -> tuple[int, int]:
    """Return the time range from the first run to the last. The range is at least 15 minutes.

    The range is found in days first. While it spans three steps or fewer, it is narrowed to hours
    and then to minutes.
    """
    since = None
    for step in (_DAY_MINUTES, 60, 1):
        starts = request.store.stats(
            request.caller, "run", since, until, agent_id, step, latency=False
        )
        if not starts:
            break
        end = max(starts) + step * _MINUTE_MS
        since, until = min(starts), end if until is None else min(end, until)
        if until - since > 3 * step * _MINUTE_MS:
            break
    until = _minute_up(now_ms()) if until is None else until
    shortest = until - 15 * _MINUTE_MS
    return shortest if since is None else min(since, shortest), until


def _minute_up(time_ms: int) -> int:
    """Round a time up to a whole minute."""
    return -(-time_ms // _MINUTE_MS) * _MINUTE_MS
