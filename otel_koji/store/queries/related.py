"""The runs that share a trace with a run, or are joined to it by span links."""

from typing import Any

from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records import reading
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow

MAX_RELATED = 50
_MAX_SPANS_READ = 5000  # to find which of a trace's runs a link points into
_IN_TRACES = "trace_ref IN (SELECT id FROM koji_traces WHERE otel_trace_id IN ?)"


def related(
    session: Session, settings: Settings, caller: Caller | None, run: Run
) -> list[tuple[str, RunRow]]:
    """Return each with its relation: `links_to`, `linked_from` or `same_trace`."""

    def rows(condition: str, *values: Any) -> list[RunRow]:
        where = visible_to(caller).equal(tenant=run.caller.tenant).add(condition, *values)
        sql = f"SELECT {RUN_COLUMNS} FROM koji_runs INDEXED BY koji_runs_trace WHERE {where}"
        found = session.run(f"{sql} ORDER BY started_ms LIMIT ?", *where.values, 4 * MAX_RELATED)
        return [RunRow(*row) for row in found]

    links = run.links
    targets = rows(_IN_TRACES, [trace_id for trace_id, _ in links]) if links else []
    sources = rows(
        "(trace_ref, root_id) IN"
        " (SELECT trace_ref, root_id FROM koji_links WHERE to_trace_id = ? AND to_span_id IN ?)",
        *(run.otel_trace_id, [node.span.span_id for node in run.nodes]),
    )
    groups = {
        "links_to": _holding(session, settings, targets, set(links)),
        "linked_from": sources,
        "same_trace": rows(_IN_TRACES, [run.otel_trace_id]),
    }
    found: dict[tuple[str, str], tuple[str, RunRow]] = {}
    for relation, group in groups.items():
        for row in group:
            found.setdefault((row.otel_trace_id, row.root_id), (relation, row))
    found.pop((run.otel_trace_id, run.root_id), None)
    return list(found.values())[:MAX_RELATED]


def _holding(
    session: Session, settings: Settings, rows: list[RunRow], links: set[tuple[str, str]]
) -> list[RunRow]:
    """Of a trace with several runs, keep those that hold a linked span, if any does."""
    refs = [row.trace_ref for row in rows]
    shared = [row for row in rows if refs.count(row.trace_ref) > 1]
    if sum(row.span_count for row in shared) > _MAX_SPANS_READ:
        return rows
    holders = {
        (run.otel_trace_id, run.root_id)
        for run in reading.load_runs(session, shared, settings)
        if any((run.otel_trace_id, node.span.span_id) in links for node in run.nodes)
    }
    known = {trace_id for trace_id, _ in holders}
    return [
        r for r in rows if r.otel_trace_id not in known or (r.otel_trace_id, r.root_id) in holders
    ]
