"""The data for the dashboard's page about a stage, or about another place on the critical path."""

from otel_koji.formats import Row
from otel_koji.runs.names import general_name
from otel_koji_collector.api.parameters import Text
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.web.overview import SHORT_LIST
from otel_koji_collector.web.periods import Scope, ScopeQuery, over_time, scope_of
from otel_koji_collector.web.run_list import listed
from otel_koji_collector.web.spending import cost_share

routes = Routes()

_MAX_PARTS = 12


class StageQuery(ScopeQuery):
    name: Text


@routes.add("GET", "/ui/stage", query=StageQuery, described=False)
def stage(request: ApiRequest) -> Row:
    """Return a stage's totals and chart, and its slowest, most expensive and failed runs."""
    name, scope = general_name(request.query.name), scope_of(request.query)
    total = request.store.stats(request.caller, "stage", *scope, name=name).get(name)
    if not total:
        return {"name": name, "total": None}
    runs = request.store.stats(request.caller, "run", *scope, latency=False).get("", {})

    def worst(sort: str, stage_status: str | None = None) -> list[Row]:
        chosen = scope.runs(stage=name, stage_status=stage_status)
        rows, _ = request.store.page(request.caller, chosen, SHORT_LIST, sort=sort)
        return listed(request, rows, chosen)

    return {
        "name": name,
        "total": total,
        "time_share": total["critical_ms"] / (runs.get("total_ms") or 1),
        "cost_share": cost_share(total, runs),
        **over_time(request, scope, "stage", name),
        "inside": _inside(request, scope, name, total),
        "slowest": worst("stage_time"),
        "dearest": [run for run in worst("stage_cost") if run["stage"]["cost_usd"]],
        "failed": worst("newest", stage_status="failed") if total["errors"] else [],
    }


def _inside(request: ApiRequest, scope: Scope, name: str, total: Row) -> list[Row]:
    """Split a stage's time on the critical path into parts that add up to it, largest first."""
    spans = request.store.stats(request.caller, "inside", *scope, name=name, latency=False)
    largest = sorted(spans, key=lambda span: -spans[span]["total_ms"])[:_MAX_PARTS]
    parts: list[Row] = [
        {"kind": "calls", "ms": total["critical_calls_ms"]},
        {"kind": "own", "ms": total["critical_own_ms"]},
        *({"kind": "span", "name": span, "ms": spans[span]["total_ms"]} for span in largest),
    ]
    parts.sort(key=lambda part: -part["ms"])
    parts.append({"kind": "others", "ms": total["critical_ms"] - sum(p["ms"] for p in parts)})
    return [part for part in parts if part["ms"] > 0]
