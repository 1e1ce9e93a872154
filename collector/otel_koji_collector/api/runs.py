"""`GET /v1/traces`: list runs, and read one in any format."""

import math
from typing import Any, Literal

from msgspec import Struct

from otel_koji.formats import Row
from otel_koji.store import RunFilter, RunRow
from otel_koji.store.queries import documents
from otel_koji_collector.api import shapes
from otel_koji_collector.api.parameters import Limit, Milliseconds, Moment, Text, moment_ms
from otel_koji_collector.api.routing import ApiError, Ask, Routes, as_json

routes = Routes()

FormatName = Literal["koji", "summary", "calls", "tracellm", "kaizen", "otlp"]

# Coalex's names for the same things.
_STATUS_ALIASES = {"success": "complete", "error": "failed"}
_ROW_FOR_EACH_CALL = ("calls", "kaizen")
_MAX_MATCHES = 100
_SHAPES = (
    *(shapes.Envelope, shapes.Summary, shapes.CallRecords),
    *(shapes.Document, shapes.KaizenTraces, shapes.OtlpLine),
)

AMBIGUOUS = "The id names several runs; detail lists their run ids"


class RunsQuery(Struct):
    agent_id: Text | None = None
    since: Moment | None = None
    until: Moment | None = None
    status: Literal["running", "complete", "failed", "success", "error"] | None = None
    model: Text | None = None
    min_latency_ms: Milliseconds | None = None
    version: Text | None = None
    id: Text | None = None
    limit: Limit = 50
    cursor: Text | None = None

    def chosen(self) -> RunFilter:
        return RunFilter(
            agent_id=self.agent_id,
            since_ms=moment_ms("since", self.since),
            until_ms=moment_ms("until", self.until),
            status=self.status and _STATUS_ALIASES.get(self.status, self.status),
            model=self.model,
            min_latency_ms=math.ceil(self.min_latency_ms) if self.min_latency_ms else None,
            version=self.version,
            id=self.id,
        )


class RunQuery(Struct):
    format: FormatName = "koji"


@routes.add("GET", "/v1/traces", query=RunsQuery, responses={200: shapes.SummaryPage})
def list_runs(ask: Ask) -> Row:
    """Summary rows, newest first."""
    query: RunsQuery = ask.query
    rows, cursor = ask.store.page(ask.caller, query.chosen(), query.limit, query.cursor)
    return {"items": [row.summary for row in rows], "next_cursor": cursor}


@routes.add("GET", "/v1/traces/{id}", query=RunQuery, responses={200: _SHAPES, 300: shapes.Matches})
def get_run(ask: Ask) -> Any:
    """One run, by its trc_, OTel, run or request id. If several match, 300 lists them."""
    rows = runs_named(ask, ask.path["id"])
    shaped = ask.store.formatted(rows, ask.query.format)
    if len(rows) > 1:
        matches = [f"/v1/traces/{row.run_id}" for row in rows]
        return as_json({"items": shaped, "matches": matches}, 300)
    return {"items": shaped} if ask.query.format in _ROW_FOR_EACH_CALL else shaped[0]


def runs_named(ask: Ask, name: str) -> list[RunRow]:
    rows, _ = ask.store.page(ask.caller, RunFilter(id=name), _MAX_MATCHES)
    if not rows:
        with ask.store.database.read() as session:
            run_id = documents.run_id_behind(session, ask.caller, name)
        rows = ask.store.page(ask.caller, RunFilter(id=run_id), 1)[0] if run_id else []
    if not rows:
        raise ApiError(404, f"no run has the id {name[:100]!r}")
    return rows[::-1]


def the_run_named(ask: Ask, name: str) -> RunRow:
    first, *others = rows = runs_named(ask, name)
    if others:
        choices = ", ".join(row.run_id for row in rows[:10])
        raise ApiError(409, f"the id {name[:100]!r} names several runs; use one of {choices}")
    return first
