"""Figures over time and by stage, agent and model. All come from the rollups."""

import math

from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.times import now_ms
from otel_koji_collector.api.parameters import Moment, Text, moment_ms
from otel_koji_collector.api.routing import Ask, Routes

routes = Routes()

_MINUTE_MS = 60_000
_DAY = 1440
# Steps under an hour are summed from minutes, so they are kept to ranges of a few hours.
_STEPS = (1, 2, 5, 10, 60, 180, 360, _DAY)
_MAX_POINTS = 62
_MAX_GROUPS = 200


class OverviewQuery(Struct):
    agent_id: Text | None = None
    since: Moment | None = None
    until: Moment | None = None


@routes.add("GET", "/ui/overview", query=OverviewQuery, described=False)
def overview(ask: Ask) -> Row:
    query: OverviewQuery = ask.query
    since, until = moment_ms("since", query.since), moment_ms("until", query.until)
    if since is None:
        since, until = _extent(ask, until)
    elif until is None:
        until = max(now_ms(), since + 1)
    if since >= until:
        raise BadInput("the time range ends before it starts")
    since, until = since // _MINUTE_MS * _MINUTE_MS, -(-until // _MINUTE_MS) * _MINUTE_MS
    minutes = (until - since) // _MINUTE_MS
    many_days = _DAY * math.ceil(minutes / _DAY / _MAX_POINTS)
    step = next((step for step in _STEPS if minutes <= step * _MAX_POINTS), many_days)
    step_ms, scope = step * _MINUTE_MS, (since, until, query.agent_id)
    series = ask.store.stats(ask.caller, "run", *scope, step)
    groups = {by: ask.store.stats(ask.caller, by, *scope) for by in ("stage", "agent", "model")}
    return {
        "step_ms": step_ms,
        "total": ask.store.stats(ask.caller, "run", *scope).get(""),
        "series": [
            {"start_ms": start, **series.get(start, {"count": 0, "errors": 0})}
            for start in range(since // step_ms * step_ms, until, step_ms)
        ],
        "unpriced": [
            {"name": name, "calls": group["unpriced_calls"]}
            for name, group in groups["model"].items()
            if group["unpriced_calls"]
        ][:_MAX_GROUPS],
        **{by: _largest(found) for by, found in groups.items()},
    }


def _extent(ask: Ask, until: int | None) -> tuple[int, int]:
    """From the first run to the last, narrowed by days, hours and minutes as far as it matters."""
    since = None
    until = until and -(-until // _MINUTE_MS) * _MINUTE_MS
    for step in (_DAY, 60, 1):
        starts = ask.store.stats(
            ask.caller, "run", since, until, ask.query.agent_id, step, latency=False
        )
        if not starts:
            break
        end = max(starts) + step * _MINUTE_MS
        since, until = min(starts), end if until is None else min(end, until)
        if until - since > 3 * step * _MINUTE_MS:
            break
    until = now_ms() if until is None else until
    shortest = until - 15 * _MINUTE_MS
    return shortest if since is None else min(since, shortest), until


def _largest(groups: dict[str, Row]) -> list[Row]:
    """Those that take most time or most money, with each one's share of the whole."""
    kept: set[str] = set()
    wholes = {}
    for figure in ("total_ms", "cost_usd"):
        amounts = {name: group[figure] or 0 for name, group in groups.items()}
        kept.update(sorted(amounts, key=amounts.__getitem__)[-_MAX_GROUPS // 2 :])
        wholes[figure] = sum(amounts.values()) or 1
    return [
        {
            "name": name,
            "time_share": group["total_ms"] / wholes["total_ms"],
            "cost_share": (group["cost_usd"] or 0) / wholes["cost_usd"],
            **group,
        }
        for name, group in groups.items()
        if name in kept
    ]
