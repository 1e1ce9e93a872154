"""The data of the Compare page."""

from typing import Literal

import msgspec
from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.runs.doubts import OF_THE_PRODUCER
from otel_koji.store import RunFilter
from otel_koji.times import now_ms
from otel_koji_collector.api.parameters import Text
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.changes.stored import StoredTraffic
from otel_koji_collector.comparison import (
    MIN_SAMPLES,
    Comparison,
    compare,
    early_failures,
    observations,
    standouts,
    wording,
)

routes = Routes()

_MAX_VERSIONS = 200


class VersionsQuery(Struct):
    agent_id: Text | None = None


class CompareQuery(Struct):
    by: Literal["version", "time", "slowest", "dearest"]
    before: Text | None = None
    after: Text | None = None
    agent_id: Text | None = None
    spread: bool = False  # by time: take runs from all over each range, and not its newest


@routes.add("GET", "/ui/versions", query=VersionsQuery, described=False)
def versions(request: ApiRequest) -> Row:
    """Newest first: by the day on which this agent first ran each, then by its very first run."""
    found = request.store.versions(request.caller, request.query.agent_id, _MAX_VERSIONS)
    return {"items": [{"name": name, "runs": runs} for name, runs in found]}


@routes.add("GET", "/ui/compare", query=CompareQuery, described=False)
def comparison(request: ApiRequest) -> Row:
    query: CompareQuery = request.query
    if query.by == "slowest" or query.by == "dearest":
        most = standouts.NEWEST
        runs, cut = observations.newest(
            request.store, request.caller, RunFilter(query.agent_id), most
        )
        limits = {"newest": len(runs) if cut else None, "min_samples": standouts.MIN_RUNS}
        return shown(standouts.extremes(runs, query.by)) | limits
    if query.before is None or query.after is None:
        raise BadInput("the parameters before and after are needed")
    filters = _side(query, query.before), _side(query, query.after)
    if query.spread and query.by == "time":
        periods = ((chosen.since_ms or 0, chosen.until_ms or now_ms()) for chosen in filters)
        sides = StoredTraffic(request.store, request.caller, query.agent_id).spread_sides(*periods)
        return shown(compare(*sides)) | {"is_spread": True}
    before, after = (
        early_failures.stored_side(request.store, request.caller, each) for each in filters
    )
    is_cut = before.is_cut or after.is_cut
    return shown(compare(before.every, after.every)) | {
        "newest": max(len(before.every), len(after.every)) if is_cut else None,
        "failed_early": len(before.failed_early) + len(after.failed_early),
    }


def shown(result: Comparison) -> Row:
    """Add the words that the terminal uses, so that the page says the same."""
    row: Row = msgspec.to_builtins(result)
    for finding, fields in zip(result.findings, row["findings"], strict=True):
        fields["effect_text"] = wording.effect(finding)
        fields["within_text"] = wording.within(finding)
        fields["repeats_text"] = wording.repeats(finding)
        for cause, told in zip(finding.causes, fields["causes"], strict=True):
            told["text"] = wording.phrase(finding, cause)
    # The overview shows a producer's doubts, once.
    doubts = {code: runs for code, runs in result.doubts.items() if code not in OF_THE_PRODUCER}
    return row | {"doubts": doubts, "min_samples": MIN_SAMPLES}


def _side(query: CompareQuery, side: str) -> RunFilter:
    if query.by == "version":
        return RunFilter(query.agent_id, version=side)
    try:
        return RunFilter(query.agent_id, *observations.parse_range(side))
    except ValueError as error:
        raise BadInput(str(error)) from None
