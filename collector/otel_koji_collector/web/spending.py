"""Who spent the money: the data of the Spend page, and the totals of one user, session or label."""

from dataclasses import replace

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.store import RunFilter
from otel_koji_collector.api.parameters import Text
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.web.periods import Scope, ScopeQuery, scope_of

routes = Routes()

_LABEL = "label."
_MAX_SPENDERS = 100


class SpendQuery(ScopeQuery):
    by: Text = "user"


@routes.add("GET", "/ui/spend", query=SpendQuery, described=False)
def spend(request: ApiRequest) -> Row:
    by, scope = request.query.by, scope_of(request.query)
    if by not in ("user", "session") and not by.startswith(_LABEL):
        raise BadInput("parameter by: expected user, session or label.KEY")
    total = request.store.stats(request.caller, "run", *scope, latency=False).get("")
    return {**_most_expensive(request, by, scope, total or {}, _MAX_SPENDERS), "total": total}


def foremost(request: ApiRequest, scope: Scope, total: Row, limit: int) -> Row:
    """Return the top spenders by user, or failing that by a label, or by session."""
    for by in _groupings(request):
        if (found := _most_expensive(request, by, scope, total, limit))["items"]:
            break
    return found


def totals_of(request: ApiRequest, by: str, name: str, scope: Scope) -> Row | None:
    found, _ = request.store.spenders(request.caller, by, *scope, limit=1, name=name)
    return {"by": by, "count": found[0]["runs"], **found[0]} if found else None


def named_by(request: ApiRequest, chosen: RunFilter) -> list[Row]:
    """Return the totals of each user, session and label that a list is filtered or searched by."""
    names = [("user", chosen.user_id), ("session", chosen.session_id)]
    names += [(_LABEL + key, value) for key, value in chosen.labels]
    if chosen.q:
        names += [(by, chosen.q.strip()) for by in _groupings(request)]
    scope = Scope(chosen.since_ms, chosen.until_ms, chosen.agent_id)
    found = (totals_of(request, by, name, scope) for by, name in dict.fromkeys(names) if name)
    return list(filter(None, found))


def narrowed_to(chosen: RunFilter, spender: Row) -> RunFilter:
    by, name = spender["by"], spender["name"]
    if by.startswith(_LABEL):
        return replace(chosen, labels=(*chosen.labels, (by.removeprefix(_LABEL), name)))
    return replace(chosen, **{f"{by}_id": name})


def cost_share(group: Row, total: Row) -> float:
    return float((group["cost_usd"] or 0) / (total.get("cost_usd") or 1))


def _groupings(request: ApiRequest) -> list[str]:
    return ["user", *(_LABEL + key for key in request.store.label_keys(request.caller)), "session"]


def _most_expensive(request: ApiRequest, by: str, scope: Scope, total: Row, limit: int) -> Row:
    found, is_cut = request.store.spenders(request.caller, by, *scope, limit=limit)
    items = [{"count": g["runs"], "cost_share": cost_share(g, total), **g} for g in found]
    return {"by": by, "items": items, "is_cut": is_cut}
