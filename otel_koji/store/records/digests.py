"""What a run's row keeps of its places and its error, so that neither needs the spans."""

import hashlib

import msgspec
from msgspec import Struct

from otel_koji.runs.failure import error_type
from otel_koji.runs.model import Call, Run
from otel_koji.runs.names import error_group, general_name
from otel_koji.runs.places import places, span_name
from otel_koji.spans.values import dump_json


class StoredPlace(Struct, array_like=True, gc=False):
    """A `Place`, or a stage off the critical path. The SQL views read its fields by position."""

    name: str
    is_stage: bool
    ms: int = 0
    calls_ms: int = 0
    own_ms: int = 0
    spans_ms: dict[str, int] = {}
    longest_ms: int | None = None  # of a stage's executions, by the clock; None if none has ended
    cost_usd: float | None = None
    statuses: str = ""  # the initial of each status that an execution has


unpack_places = msgspec.json.Decoder(list[StoredPlace]).decode


def stored_places(run: Run) -> list[StoredPlace]:
    """Return the run's places and stages. A running run has no critical path yet."""
    found = {
        (p.name, p.is_stage): StoredPlace(
            p.name, p.is_stage, p.ms, p.calls_ms, p.own_ms, p.spans_ms, 0 if p.is_stage else p.ms
        )
        for p in (() if run.status == "running" else places(run))
    }
    for stage in run.stages:
        key = general_name(stage.name), True
        place = found.get(key) or found.setdefault(key, StoredPlace(*key))
        if stage.status[0] not in place.statuses:
            place.statuses += stage.status[0]
        if stage.start_ms is not None and stage.end_ms is not None:
            place.longest_ms = max(place.longest_ms or 0, stage.end_ms - stage.start_ms)
        if stage.totals and stage.totals.cost_usd is not None:
            place.cost_usd = round((place.cost_usd or 0) + stage.totals.cost_usd, 10)
    for call, name in outside_stages(run).items():
        if call.cost_usd is not None and (spent_in := found.get((name, False))):
            spent_in.cost_usd = round((spent_in.cost_usd or 0) + call.cost_usd, 10)
    return list(found.values())


def outside_stages(run: Run) -> dict[Call, str]:
    """Return the name of each call that is in no stage, which is then a place of its own."""
    if all(call.stage_name is not None for call in run.calls):
        return {}
    return {
        call: span_name(node)
        for node in run.nodes
        if (call := node.call) and call.stage_name is None and call.span is node.span
    }


def error_of(run: Run) -> tuple[str | None, str | None, str | None]:
    """Return the key of the run's group of errors, with its stage and type.

    A run that ended well though a stage failed is grouped by the first such stage.
    """
    stage = next((stage for stage in run.stages if stage.status == "failed"), None)
    if run.status == "failed":
        message, kind = run.error, run.error_type
    elif stage is not None:
        spans = (node.span for node in run.nodes if node.stage is stage and node.span.failed)
        message, kind = stage.error, next(filter(None, map(error_type, spans)), None)
    else:
        return None, None, None
    name = general_name(stage.name) if stage else None
    key = hashlib.sha256(dump_json((name, kind, error_group(message or "")))).hexdigest()[:16]
    return key, name, kind
