"""The data of the Compare page."""

from typing import Literal

import msgspec
from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.store import RunFilter
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.rollups import WIDTHS
from otel_koji_collector.api.parameters import Text
from otel_koji_collector.api.routing import Ask, Routes
from otel_koji_collector.comparison import (
    MIN_SAMPLES,
    Comparison,
    compare,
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


@routes.add("GET", "/ui/versions", query=VersionsQuery, described=False)
def versions(ask: Ask) -> Row:
    """Newest first: by the day on which this agent first ran each, then by its very first run."""
    where = visible_to(ask.caller).equal(
        dimension="version", agent_id=ask.query.agent_id or "", width=WIDTHS[0]
    )
    with ask.store.database.read() as session:
        rows = session.run(
            "SELECT name, runs FROM (SELECT name, sum(count) AS runs, min(start) AS first_day"
            f" FROM koji_rollups WHERE {where} GROUP BY name) seen ORDER BY first_day DESC,"
            " (SELECT min(started_ms) FROM koji_runs INDEXED BY koji_runs_version"
            "  WHERE tenant = ? AND version = seen.name) DESC, name DESC LIMIT ?",
            *where.values,
            ask.caller.tenant,
            _MAX_VERSIONS,
        )
    return {"items": [{"name": name, "runs": int(runs)} for name, runs in rows]}


@routes.add("GET", "/ui/compare", query=CompareQuery, described=False)
def comparison(ask: Ask) -> Row:
    query: CompareQuery = ask.query
    if query.by == "slowest" or query.by == "dearest":
        most = standouts.NEWEST
        runs, cut = observations.newest(ask.store, ask.caller, RunFilter(query.agent_id), most)
        limits = {"newest": len(runs) if cut else None, "min_samples": standouts.MIN_RUNS}
        return shown(standouts.extremes(runs, query.by)) | limits
    if query.before is None or query.after is None:
        raise BadInput("the parameters before and after are needed")
    (before, before_cut), (after, after_cut) = (
        observations.newest(ask.store, ask.caller, _side(query, side))
        for side in (query.before, query.after)
    )
    newest = max(len(before), len(after)) if before_cut or after_cut else None
    return shown(compare(before, after)) | {"newest": newest}


def shown(result: Comparison) -> Row:
    """With the words that the terminal uses, so that both say the same."""
    row: Row = msgspec.to_builtins(result)
    for finding, fields in zip(result.findings, row["findings"], strict=True):
        fields["effect_text"] = wording.effect(finding)
        fields["repeats_text"] = wording.repeats(finding)
        for cause, told in zip(finding.causes, fields["causes"], strict=True):
            told["text"] = wording.phrase(finding, cause)
    return row | {"min_samples": MIN_SAMPLES}


def _side(query: CompareQuery, side: str) -> RunFilter:
    if query.by == "version":
        return RunFilter(query.agent_id, version=side)
    try:
        return RunFilter(query.agent_id, *observations.parse_range(side))
    except ValueError as error:
        raise BadInput(str(error)) from None
