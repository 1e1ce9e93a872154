"""The data of the Overview and Errors pages."""

from otel_koji.formats import Row
from otel_koji.runs.doubts import OF_THE_PRODUCER
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.diagnosis import examine_store, why_no_run
from otel_koji_collector.web import attention, spending
from otel_koji_collector.web.periods import ScopeQuery, over_time, scope_of
from otel_koji_collector.web.run_list import listed

routes = Routes(attention.routes)

SHORT_LIST = 5
_MAX_GROUPS = 200
_MAX_ERRORS = 100
_TRACES_TO_EXAMINE = 500


@routes.add("GET", "/ui/overview", query=ScopeQuery, described=False)
def overview(request: ApiRequest) -> Row:
    store, caller, scope = request.store, request.caller, scope_of(request.query)
    total = store.stats(caller, "run", *scope).get("")
    always = over_time(request, scope, "run") | _failed_early(request)
    if not total:
        is_empty = not store.page(caller, limit=1)[0]
        return {
            "total": None,
            **always,
            "without_run": why_no_run(store, caller) if is_empty else [],
        }
    groups = {by: store.stats(caller, by, *scope) for by in ("stage", "agent", "model")}
    doubts = store.stats(caller, "doubt", *scope, latency=False)
    expensive, _ = store.page(caller, scope.runs(), SHORT_LIST, sort="cost")
    return {
        "total": total,
        **always,
        "unpriced": [
            {"name": name, "calls": group["unpriced_calls"]}
            for name, group in groups["model"].items()
            if group["unpriced_calls"]
        ][:_MAX_GROUPS],
        "doubts": [
            {"code": code, "runs": group["count"], "of_producer": code in OF_THE_PRODUCER}
            for code, group in doubts.items()
        ],
        "most_expensive": listed(request, [row for row in expensive if row.cost_usd]),
        "spenders": spending.foremost(request, scope, total, SHORT_LIST),
        "errors": store.errors(caller, *scope, limit=SHORT_LIST)[0],
        "stage": _largest(groups["stage"], "critical_ms", total),
        "agent": _largest(groups["agent"], "total_ms", total),
        "model": _largest(groups["model"], "total_ms", total),
    }


@routes.add("GET", "/ui/errors", query=ScopeQuery, described=False)
def errors(request: ApiRequest) -> Row:
    items, is_cut = request.store.errors(
        request.caller, *scope_of(request.query), limit=_MAX_ERRORS
    )
    return {"items": items, "is_cut": is_cut} | _failed_early(request)


@routes.add("GET", "/ui/doctor", described=False)
def doctor(request: ApiRequest) -> Row:
    """The report of `otel-koji doctor` on the newest traces."""
    return examine_store(request.store, request.caller, _TRACES_TO_EXAMINE)


def _failed_early(request: ApiRequest) -> Row:
    return {
        "failed_early": request.store.early_failures(
            request.caller, *scope_of(request.query)
        ).total()
    }


def _largest(groups: dict[str, Row], time: str, total: Row) -> list[Row]:
    """Keep the groups that take most time or most money, and add each one's share of the whole."""
    kept: set[str] = set()
    for figure in (time, "cost_usd"):
        amounts = {name: group[figure] or 0 for name, group in groups.items()}
        kept.update(sorted(amounts, key=amounts.__getitem__)[-_MAX_GROUPS // 2 :])
    whole_ms = sum(group[time] for group in groups.values()) or 1
    return [
        {
            "name": name,
            "time_ms": group[time],
            "time_share": group[time] / whole_ms,
            "cost_share": spending.cost_share(group, total),
            **group,
        }
        for name, group in groups.items()
        if name in kept
    ]
