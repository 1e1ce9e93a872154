"""One run: its outline at once, and a span's text only when it is opened."""

import msgspec

from otel_koji.dialects import read_content
from otel_koji.enrich.totals import impact_fields
from otel_koji.formats import Row
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Call, Node, Run, Stage, Totals
from otel_koji.spans.values import json_safe
from otel_koji.store import RunRow
from otel_koji.store.state import scores
from otel_koji_collector.api.routing import ApiError, Ask, Routes
from otel_koji_collector.api.runs import runs_named

routes = Routes()

_MS = 1_000_000
_MAX_NAME = 300


@routes.add("GET", "/ui/runs/{id}", described=False)
def outline(ask: Ask) -> Row:
    row, run = _load(ask)
    with ask.store.database.read() as session:
        score = scores.latest(session, row.tenant, row.app, scores.run_targets(row))
    places = {stage: place for place, stage in enumerate(run.stages)}
    return {
        "summary": row.summary,
        "envelope": row.line,
        "score": score and score._asdict(),
        "stages": [_stage(stage, run) for stage in run.stages],
        "spans": [
            _span(node, run) | {"stage": places.get(node.stage) if node.stage else None}
            for node in run.nodes
        ],
    }


@routes.add("GET", "/ui/runs/{id}/spans/{span_id}", described=False)
def span_text(ask: Ask) -> Row:
    _, run = _load(ask)
    node = next((node for node in run.nodes if node.span.span_id == ask.path["span_id"]), None)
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


def _load(ask: Ask) -> tuple[RunRow, Run]:
    rows = runs_named(ask, ask.path["id"])
    if len(rows) > 1:
        raise ApiError(409, "several runs have this id")
    runs = ask.store.load(rows)
    if not runs:
        raise ApiError(404, "the run has just been deleted")
    return rows[0], runs[0]


def _stage(stage: Stage, run: Run) -> Row:
    start, end = stage.start_ms, stage.end_ms
    return {
        "name": stage.name,
        "order": stage.order,
        "status": stage.status,
        "offset_ms": None if start is None else start - run.start_ms,
        "duration_ms": None if start is None or end is None else end - start,
        "error": stage.error,
        "summary": stage.summary,
        "attempts": stage.attempts,
        "pii": stage.pii,
        "usage": stage.totals and _totals(stage.totals),
    }


def _totals(totals: Totals) -> Row:
    return msgspec.structs.asdict(totals) | impact_fields(totals.energy_kwh, totals.carbon_kgco2eq)


def _span(node: Node, run: Run) -> Row:
    span, call = node.span, _counted_call(node)
    start, end = span.interval_ns
    return {
        "id": span.span_id,
        "name": span.name[:_MAX_NAME],
        "kind": node.facts.kind,
        "depth": node.depth,
        "is_stage": node.is_stage,
        "offset_ms": (start - run.start_ms * _MS) / _MS,
        "duration_ms": (end - start) / _MS,
        "error": error_message(span) if span.failed else None,
        "pii": span.pii,
        "usage": call and _call(call),
    }


def _counted_call(node: Node) -> Call | None:
    return node.call if node.call and node.call.span is node.span else None


def _call(call: Call) -> Row:
    return (
        msgspec.structs.asdict(call.facts)
        | {"cost_usd": call.cost_usd}
        | impact_fields(call.energy_kwh, call.carbon_kgco2eq)
    )
