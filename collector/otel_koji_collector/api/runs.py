"""`GET /v1/traces`: list runs, and read one in any format."""

import math
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from otel_koji.formats import Row
from otel_koji.runs.model import StageStatus
from otel_koji.store import RunFilter, RunRow
from otel_koji.store.queries.paging import Sort
from otel_koji_collector.api import shapes
from otel_koji_collector.api.parameters import (
    Limit,
    Milliseconds,
    Moment,
    Score,
    Text,
    labels_asked,
    moment_ms,
)
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes, as_json

routes = Routes()

FormatName = Literal["koji", "summary", "calls", "tracellm", "kaizen", "otlp"]

# The Coalex API has other names for two statuses. Both names are accepted.
_STATUS_ALIASES = {"success": "complete", "error": "failed"}
# The query parameters that are passed to `RunFilter` unchanged.
_PASSED_THROUGH = (
    *("agent_id", "model", "version", "id", "session_id", "user_id", "stage", "stage_status"),
    *("min_cost_usd", "has_pii", "pii", "has_doubts", "doubt", "min_score", "max_score", "error"),
)
_ROW_FOR_EACH_CALL = ("calls", "kaizen")
_MAX_MATCHES = 100
_SHAPES = (
    *(shapes.Envelope, shapes.Summary, shapes.CallRecords),
    *(shapes.Document, shapes.KaizenTraces, shapes.OtlpLine),
)

AMBIGUOUS = "The id names several runs; detail lists their run ids"


class RunsQuery(Struct):
    """The query parameters that filter, sort and page the list of runs."""

    agent_id: Text | None = None
    since: Moment | None = None
    until: Moment | None = None
    status: Literal["running", "complete", "failed", "success", "error"] | None = None
    model: Text | None = None
    min_latency_ms: Milliseconds | None = None
    version: Text | None = None
    id: Text | None = None
    session_id: Text | None = None
    user_id: Text | None = None
    stage: Text | None = None
    stage_status: StageStatus | None = None
    stage_min_ms: Milliseconds | None = None
    min_cost_usd: Annotated[float, Meta(ge=0)] | None = None
    has_pii: bool | None = None
    pii: Text | None = None
    has_doubts: bool | None = None
    doubt: Text | None = None
    min_score: Score | None = None
    max_score: Score | None = None
    error: Annotated[Text, Meta(description="The id of an item of /v1/errors")] | None = None
    q: Annotated[Text, Meta(description="Words of the run's input, output or error")] | None = None
    sort: Sort = "newest"
    limit: Limit = 50
    cursor: Text | None = None

    def chosen(self, labels: tuple[tuple[str, str], ...] = ()) -> RunFilter:
        """Return the store's filter for these parameters and labels."""
        return RunFilter(
            **{name: getattr(self, name) for name in _PASSED_THROUGH},
            since_ms=moment_ms("since", self.since),
            until_ms=moment_ms("until", self.until),
            status=self.status and _STATUS_ALIASES.get(self.status, self.status),
            min_latency_ms=math.ceil(self.min_latency_ms) if self.min_latency_ms else None,
            stage_min_ms=None if self.stage_min_ms is None else math.ceil(self.stage_min_ms),
            q=(self.q or "").strip() or None,
            labels=labels,
        )


def read_filter(request: ApiRequest) -> RunFilter:
    """Return the filter that the request's query asks for, including its `label.KEY` parameters."""
    query: RunsQuery = request.query
    return query.chosen(labels_asked(request))


class RunQuery(Struct):
    format: FormatName = "koji"


@routes.add("GET", "/v1/traces", query=RunsQuery, responses={200: shapes.SummaryPage})
def list_runs(request: ApiRequest) -> Row:
    """List the summary rows of runs, newest first unless `sort` says otherwise.

    A parameter `label.KEY` selects the runs whose label KEY has that value.
    """
    query: RunsQuery = request.query
    chosen = read_filter(request)
    rows, cursor = request.store.page(request.caller, chosen, query.limit, query.cursor, query.sort)
    return {"items": request.store.list_items(rows, chosen), "next_cursor": cursor}


@routes.add("GET", "/v1/traces/{id}", query=RunQuery, responses={200: _SHAPES, 300: shapes.Matches})
def get_run(request: ApiRequest) -> Any:
    """Get one run by its trc_, OTel, run or request id. If several match, a 300 lists them."""
    rows = runs_named(request, request.path["id"])
    shaped = request.store.formatted(rows, request.query.format)
    if len(rows) > 1:
        matches = [f"/v1/traces/{row.run_id}" for row in rows]
        return as_json({"items": shaped, "matches": matches}, 300)
    return {"items": shaped} if request.query.format in _ROW_FOR_EACH_CALL else shaped[0]


def runs_named(request: ApiRequest, name: str) -> list[RunRow]:
    """Return the runs that have this id of any kind, oldest first. Raise a 404 if none has."""
    rows, _ = request.store.page(request.caller, RunFilter(id=name), _MAX_MATCHES)
    if not rows:
        run_id = request.store.documents.run_id_behind(request.caller, name)
        rows = request.store.page(request.caller, RunFilter(id=run_id), 1)[0] if run_id else []
    if not rows:
        raise ApiError(404, f"no run has the id {name[:100]!r}")
    return rows[::-1]


def the_run_named(request: ApiRequest, name: str) -> RunRow:
    """Return the one run that has this id. Raise a 404 if none has, and a 409 if several have."""
    first, *others = rows = runs_named(request, name)
    if others:
        choices = ", ".join(row.run_id for row in rows[:10])
        raise ApiError(409, f"the id {name[:100]!r} names several runs; use one of {choices}")
    return first
