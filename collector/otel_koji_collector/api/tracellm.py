"""The read-only routes of TraceLLM's API. A TraceLLM document describes one run."""

import math
from typing import Annotated

from msgspec import Meta, Struct

from otel_koji.formats import Row
from otel_koji.store.queries.documents import DocumentFilter
from otel_koji.times import now_ms, timestamp
from otel_koji_collector.api import shapes
from otel_koji_collector.api.parameters import Milliseconds, Text
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.api.runs import AMBIGUOUS, the_run_named

routes = Routes()

_Limit = Annotated[int, Meta(ge=1, le=200)]
_Tokens = Annotated[int, Meta(ge=0, le=10**15)]
_HOUR_MS = 3_600_000
_RECENT_FAILURES = 5
_FAILURE_FILTERS = {
    "failed_traces": DocumentFilter(status="failed"),
    "retries": DocumentFilter(retried=1),
    "slow_requests": DocumentFilter(slow=1),
}


class DocumentsQuery(Struct):
    latency_min: Milliseconds | None = None
    latency_max: Milliseconds | None = None
    token_min: _Tokens | None = None
    token_max: _Tokens | None = None
    status: shapes.DocumentStatus | None = None
    model: Text | None = None
    project_id: Text | None = None
    environment: Text | None = None
    limit: _Limit = 50

    def chosen(self) -> DocumentFilter:
        return DocumentFilter(
            status=self.status,
            model=self.model,
            project=self.project_id,
            environment=self.environment,
            latency_min=math.ceil(self.latency_min) if self.latency_min else None,
            latency_max=None if self.latency_max is None else math.floor(self.latency_max),
            token_min=self.token_min or None,
            token_max=self.token_max,
        )


class FailuresQuery(Struct):
    limit: _Limit = 25


@routes.add(
    "GET",
    "/api/traces",
    query=DocumentsQuery,
    invalid_status=422,
    responses={200: shapes.DocumentPage},
)
def list_documents(request: ApiRequest) -> Row:
    """List finished runs as TraceLLM documents, newest first."""
    total, items = _newest(request, request.query.chosen(), request.query.limit)
    return {"total": total, "items": items}


@routes.add("GET", "/api/traces/{id}", responses={200: shapes.Document, 409: AMBIGUOUS})
def get_document(request: ApiRequest) -> Row:
    """Get one document, by its trace_id or any other id of its run."""
    return request.store.formatted([the_run_named(request, request.path["id"])], "tracellm")[0]


@routes.add(
    "GET",
    "/api/failures",
    query=FailuresQuery,
    invalid_status=422,
    responses={200: shapes.Failures},
)
def failures(request: ApiRequest) -> Row:
    """List the newest failed, retried and slow runs, and count the runs of each kind."""
    found = {
        name: _newest(request, chosen, request.query.limit)
        for name, chosen in _FAILURE_FILTERS.items()
    }
    lists = {name: items for name, (_, items) in found.items()}
    return lists | {"totals": {name: total for name, (total, _) in found.items()}}


@routes.add("GET", "/api/analytics", responses={200: shapes.Analytics})
def analytics(request: ApiRequest) -> Row:
    """Get the totals of all runs, and hourly figures for the last 24 hours."""
    documents = request.store.documents
    shares = {by: documents.breakdown(request.caller, by) for by in ("status", "model", "project")}
    statuses, figures = shares["status"], request.store.stats(request.caller, "run").get("", {})
    total = sum(statuses.values())
    return {
        "summary": {
            "total_traces": total,
            "success_rate": round(100 * statuses.get("success", 0) / max(total, 1), 2),
            "average_latency": float(figures.get("mean_ms") or 0),
            "p95_latency": float(figures.get("p95_ms") or 0),
            "total_token_usage": figures.get("total_tokens", 0),
            "failed_traces": statuses.get("failed", 0),
            "warning_traces": statuses.get("warning", 0),
            "retries": documents.retries(request.caller),
            "slow_requests": documents.total(request.caller, _FAILURE_FILTERS["slow_requests"]),
        },
        "charts": _last_day(request),
        **{
            f"{label}_breakdown": [{"key": k or "unknown", "count": n} for k, n in counts.items()]
            for label, counts in shares.items()
        },
        "recent_failures": _newest(request, _FAILURE_FILTERS["failed_traces"], _RECENT_FAILURES)[1],
    }


def _newest(request: ApiRequest, chosen: DocumentFilter, limit: int) -> tuple[int, list[Row]]:
    """Return how many runs match, and the documents of the newest `limit` of them."""
    total, rows = request.store.documents.newest(request.caller, chosen, limit)
    return total, request.store.formatted(rows, "tracellm")


def _last_day(request: ApiRequest) -> list[Row]:
    until = (now_ms() // _HOUR_MS + 1) * _HOUR_MS
    starts = range(until - 24 * _HOUR_MS, until, _HOUR_MS)
    hours = request.store.stats(request.caller, "run", starts[0], until, step_minutes=60)
    return [
        {
            "label": timestamp(start)[11:16],
            "latency": float(hours.get(start, {}).get("mean_ms") or 0),
            "tokens": hours.get(start, {}).get("total_tokens", 0),
            "traces": hours.get(start, {}).get("count", 0),
        }
        for start in starts
    ]
