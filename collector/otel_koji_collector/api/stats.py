"""`GET /v1/stats`."""

from typing import Literal

from msgspec import Struct

from otel_koji.formats import Row
from otel_koji.store.queries.statistics import figures
from otel_koji.store.records.buckets import Bucket
from otel_koji_collector.api import shapes
from otel_koji_collector.api.parameters import Moment, Text, moment_ms
from otel_koji_collector.api.routing import Ask, Routes

routes = Routes()

_LABELS = {"agent": "agent_id", "stage": "stage_name", "model": "model"}


class StatsQuery(Struct):
    by: Literal["agent", "stage", "model"] = "agent"
    since: Moment | None = None
    until: Moment | None = None
    agent_id: Text | None = None


@routes.add("GET", "/v1/stats", query=StatsQuery, responses={200: shapes.Statistics})
def statistics(ask: Ask) -> Row:
    """Runs, errors, tokens, cost, energy and latency percentiles: in total, and for each group.

    A call that two traces recorded counts once. Percentiles are within 1%.
    """
    query: StatsQuery = ask.query
    scope = moment_ms("since", query.since), moment_ms("until", query.until), query.agent_id
    total = ask.store.stats(ask.caller, "run", *scope).get("") or figures(Bucket())
    groups = ask.store.stats(ask.caller, query.by, *scope)
    return {
        "by": query.by,
        "total": {"runs": total["count"], **total},
        "items": [
            {_LABELS[query.by]: name or None}
            | ({"runs": group["count"]} if query.by == "agent" else {})
            | group
            for name, group in groups.items()
        ],
    }
