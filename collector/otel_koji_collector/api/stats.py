"""`GET /v1/stats` and `GET /v1/errors`."""

from typing import Annotated

from msgspec import Meta, Struct

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.store.queries import spenders
from otel_koji.store.queries.statistics import figures
from otel_koji.store.records.sums import Sums
from otel_koji.store.records.tally import LABEL
from otel_koji_collector.api import stats_shapes as shapes
from otel_koji_collector.api.parameters import (
    Limit,
    Moment,
    Text,
    labels_asked,
    moment_ms,
    refuse_unknown,
)
from otel_koji_collector.api.routing import ApiRequest, Routes

routes = Routes()

_NAMED_BY = {
    "agent": "agent_id",
    "stage": "stage_name",
    "model": "model",
    "user": "user_id",
    "session": "session_id",
}
_WITH_PERCENTILES = ("agent", "stage", "model")
_SPENDERS = 100
_SHAPES = shapes.Statistics, shapes.SpendingStatistics
_By = Annotated[str, Meta(max_length=100, description=f"{', '.join(_NAMED_BY)} or {LABEL}KEY")]


class _Range(Struct):
    since: Moment | None = None
    until: Moment | None = None
    agent_id: Text | None = None

    def scope(self) -> tuple[int | None, int | None, str | None]:
        return moment_ms("since", self.since), moment_ms("until", self.until), self.agent_id


class StatsQuery(_Range):
    by: _By = "agent"
    user_id: Text | None = None
    session_id: Text | None = None
    limit: Limit | None = None


class ErrorsQuery(_Range):
    stage: Text | None = None
    limit: Limit = 50


@routes.add("GET", "/v1/stats", query=StatsQuery, responses={200: _SHAPES})
def statistics(request: ApiRequest) -> Row:
    """Runs, errors, tokens, cost, energy and latency percentiles: in total, and for each group.

    Tokens and cost count at the time when each call began, and the rest at the run's start.
    The estimates add what a sampler dropped.
    A call that two traces recorded counts once. Percentiles are within 1%. By user, session or
    label, the items are the 100 most expensive unless `limit` says otherwise, and have sums alone.
    """
    query: StatsQuery = request.query
    by, scope, store = query.by, query.scope(), request.store
    if by not in _NAMED_BY and not (by.startswith(LABEL) and by != LABEL):
        raise BadInput(f"parameter by: expected {', '.join(_NAMED_BY)} or {LABEL}KEY")
    whose, name = _one_spender(request)
    if whose is None:
        total = store.stats(request.caller, "run", *scope).get("") or figures(Sums())
        total["failed_early"] = store.early_failures(request.caller, *scope).total()
    else:
        found, _ = store.spenders(request.caller, whose, *scope, name=name)
        total = _named(found[0] if found else spenders.figures("", Sums()), None)
    if by in _WITH_PERCENTILES:
        groups = list(store.stats(request.caller, by, *scope).items())
        more = query.limit is not None and len(groups) > query.limit
        if more:
            groups.sort(key=lambda group: -(group[1]["cost_usd"] or 0))
        items = [
            {_NAMED_BY[by]: key or None} | ({"runs": row["count"]} if by == "agent" else {}) | row
            for key, row in groups[: query.limit]
        ]
    else:
        one, of_user = (name, None) if whose == by else (None, name)
        limit = query.limit or _SPENDERS
        found, more = store.spenders(request.caller, by, *scope, limit, name=one, user_id=of_user)
        items = [_named(group, by) for group in found]
    return {
        "by": by,
        "total": {"runs": total["count"], **total},
        "returned": len(items),
        "truncated": more,
        "items": items,
    }


def _one_spender(request: ApiRequest) -> tuple[str | None, str | None]:
    """The dimension and the name of the one that a filter asks about."""
    query: StatsQuery = request.query
    given = {"user": query.user_id, "session": query.session_id}
    given |= {LABEL + key: value for key, value in labels_asked(request)}
    asked = [(whose, name) for whose, name in given.items() if name is not None]
    if len(asked) > 1:
        raise BadInput(f"give only one of the parameters user_id, session_id and {LABEL}KEY")
    for whose, name in asked:
        if query.by != whose and (whose != "user" or query.by in _WITH_PERCENTILES):
            raise BadInput(f"parameter {_NAMED_BY.get(whose, whose)[:100]} needs by={whose[:100]}")
        return whose, name
    return None, None


def _named(group: Row, by: str | None) -> Row:
    sums = {key: value for key, value in group.items() if key != "name"} | {"count": group["runs"]}
    if by is None:
        return sums
    if by in _NAMED_BY:
        return {_NAMED_BY[by]: group["name"], **sums}
    return {"label": by.removeprefix(LABEL), "value": group["name"], **sums}


@routes.add("GET", "/v1/errors", query=ErrorsQuery, responses={200: shapes.ErrorGroups})
def errors(request: ApiRequest) -> Row:
    """Errors by stage, type and message less its ids and numbers, the most common first."""
    query: ErrorsQuery = request.query
    refuse_unknown(request)
    items, more = request.store.errors(
        request.caller, *query.scope(), query.limit, stage=query.stage
    )
    return {"returned": len(items), "truncated": more, "items": items}
