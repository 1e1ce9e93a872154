"""One run: its outline at once, and a span's text only when it is opened."""

import msgspec

from otel_koji.dialects import read_content
from otel_koji.enrich.totals import impact_fields
from otel_koji.formats import Row
from otel_koji.runs.doubts import about_money
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Call, Node, Run, Stage, Totals
from otel_koji.runs.names import general_name
from otel_koji.runs.places import Place, places, span_name
from otel_koji.spans.values import json_safe
from otel_koji.store import RunRow
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes
from otel_koji_collector.api.runs import runs_named
from otel_koji_collector.comparison import standouts
from otel_koji_collector.savings.one_run import RunPrompts
from otel_koji_collector.savings.stored import prompts_of
from otel_koji_collector.terminal.outline import Interval, Outline, lacks_tokens, length, merged
from otel_koji_collector.terminal.outline import Row as OutlineRow
from otel_koji_collector.web.comparing import shown

routes = Routes()

_MS = 1_000_000
_MAX_NAME = 300
_OF_A_RELATED_RUN = ("run_id", "koji_trace_id", "name", "status", "started_at")
_PIXELS = 400  # bars closer than a track's width over this are drawn as one


@routes.add("GET", "/ui/runs/{id}", described=False)
def outline(request: ApiRequest) -> Row:
    row, run = _load(request)
    score = request.store.score_of(row)
    drawn = Outline(run)
    numbers = {stage: number for number, stage in enumerate(run.stages)}
    return {
        "summary": row.summary,
        "envelope": row.line,
        "score": score and score._asdict(),
        "cancelled": run.cancelled,
        "related": [
            {"relation": relation} | {key: other.summary[key] for key in _OF_A_RELATED_RUN}
            for relation, other in request.store.related(request.caller, run)
        ],
        "total_ms": drawn.total_ms,
        "tokens_partial": lacks_tokens([run]),
        "places": [_place(place) for place in places(run)],
        "rows": [_row(each, drawn, numbers) for each in drawn.rows()],
        "stages": [_stage(stage, drawn, run) for stage in run.stages],
        "spans": [
            _span(node, drawn, run) | {"stage": numbers.get(node.stage) if node.stage else None}
            for node in run.nodes
        ],
    }


@routes.add("GET", "/ui/runs/{id}/usual", described=False)
def against_usual(request: ApiRequest) -> Row:
    compared = standouts.against_stored(request.store, request.caller, _load(request)[1])
    return {"comparison": compared and shown(compared)}


@routes.add("GET", "/ui/runs/{id}/prompts", described=False)
def prompts(request: ApiRequest) -> RunPrompts:
    return prompts_of(request.store, _load(request)[1])


@routes.add("GET", "/ui/runs/{id}/spans/{span_id}", described=False)
def span_text(request: ApiRequest) -> Row:
    _, run = _load(request)
    node = next((node for node in run.nodes if node.span.span_id == request.path["span_id"]), None)
    if node is None:
        raise ApiError(404, "the run has no such span")
    span, call = node.span, _counted_call(node)
    return {
        "content": msgspec.to_builtins(read_content(*(call.spans if call else [span]))),
        "attributes": json_safe(span.attributes),
        "resource": json_safe(span.origin.resource),
        "events": [
            {"name": event.name, "attributes": json_safe(event.attributes)} for event in span.events
        ],
    }


def _load(request: ApiRequest) -> tuple[RunRow, Run]:
    rows = runs_named(request, request.path["id"])
    if len(rows) > 1:
        raise ApiError(409, "several runs have this id")
    runs = request.store.load(rows)
    if not runs:
        raise ApiError(404, "the run has just been deleted")
    return rows[0], runs[0]


def _place(place: Place) -> Row:
    return {"name": place.name, "is_stage": place.is_stage, "ms": place.ms}


def _row(row: OutlineRow, drawn: Outline, numbers: dict[Stage, int]) -> Row:
    """Stages and spans are named by their positions in those lists."""
    members = {"kind": row.kind, "stages": [numbers[stage] for stage in row.stages]}
    if row.kind == "stage":
        return members
    return members | {
        "name": row.name,
        "status": row.status,
        "spans": [node.position for node in row.nodes],
        "bars": _visible(row.bars, drawn),
        "duration_ms": row.ms,
        **_critical(row.critical, drawn),
        "usage": row.totals and _totals(row.totals, row.calls),
    }


def _critical(intervals: list[Interval], drawn: Outline) -> Row:
    return {"critical": _visible(intervals, drawn), "critical_ms": length(intervals)}


def _visible(intervals: list[Interval], drawn: Outline) -> list[Interval]:
    return merged(intervals, drawn.total_ms / _PIXELS)


def _stage(stage: Stage, drawn: Outline, run: Run) -> Row:
    start, end = stage.start_ms, stage.end_ms
    return {
        "name": stage.name,
        "place": general_name(stage.name),
        "order": stage.order,
        "status": stage.status,
        "offset_ms": None if start is None else start - run.start_ms,
        "duration_ms": None if start is None or end is None else end - start,
        "error": stage.error,
        "summary": stage.summary,
        "attempts": stage.attempts,
        "pii": stage.pii,
        "usage": stage.totals and _totals(stage.totals, stage.calls),
        **_critical(drawn.stage_row(stage).critical, drawn),
    }


def _totals(totals: Totals, calls: list[Call]) -> Row:
    return (
        msgspec.structs.asdict(totals)
        | {"tokens_partial": lacks_tokens(calls)}
        | impact_fields(totals.energy_kwh, totals.carbon_kgco2eq)
    )


def _span(node: Node, drawn: Outline, run: Run) -> Row:
    span, call = node.span, _counted_call(node)
    start, end = node.extent_ns or span.interval_ns
    return {
        "id": span.span_id,
        "name": span.name[:_MAX_NAME],
        "step": span_name(node),
        "kind": node.facts.kind,
        "depth": node.depth,
        "is_stage": node.is_stage,
        "offset_ms": (start - run.start_ms * _MS) / _MS,
        "duration_ms": (end - start) / _MS,
        "error": error_message(span) if span.failed else None,
        "pii": span.pii,
        "usage": call and _call(call),
        **_critical(drawn.critical_of(node), drawn),
    }


def _counted_call(node: Node) -> Call | None:
    return node.call if node.call and node.call.span is node.span else None


def _call(call: Call) -> Row:
    return (
        msgspec.structs.asdict(call.facts)
        | {"cost_usd": call.cost_usd, "doubts": call.doubts}
        | {"cost_partial": about_money(call.doubts), "tokens_partial": lacks_tokens([call])}
        | {"output_tokens_per_second": call.output_tokens_per_second}
        | impact_fields(call.energy_kwh, call.carbon_kgco2eq)
    )
