"""The dashboard's routes for the list of runs and for its download."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Literal

from aiohttp import web

from otel_koji.errors import Unavailable
from otel_koji.formats import Row
from otel_koji.runs.names import general_name
from otel_koji.spans.values import dump_json
from otel_koji.store import RunFilter, RunRow
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.api.runs import RunsQuery, read_filter
from otel_koji_collector.diagnosis import why_no_run
from otel_koji_collector.terminal import tables
from otel_koji_collector.terminal.stage_bars import stage_bars
from otel_koji_collector.web import spending
from otel_koji_collector.web.snippets import marked

routes = Routes()

_LINES_PER_WRITE = 200
_EVERYTHING = RunFilter()


class DownloadQuery(RunsQuery):
    format: Literal["csv", "jsonl"] = "csv"


@routes.add("GET", "/ui/runs", query=RunsQuery, described=False)
def list_runs(request: ApiRequest) -> Row:
    """Return one page of runs.

    The dashboard polls this route, so a viewer causes the same load however fast runs arrive.
    """
    query: RunsQuery = request.query
    chosen, spenders = _resolve_search(request)
    rows, cursor = request.store.page(
        request.caller, chosen, query.limit, query.cursor, sort=query.sort
    )
    return {
        "items": listed(request, rows, chosen),
        "next_cursor": cursor,
        "spenders": spenders,
        "without_run": why_no_run(request.store, request.caller)
        if not rows and chosen == _EVERYTHING
        else [],
    }


def listed(
    request: ApiRequest, rows: Sequence[RunRow], chosen: RunFilter = _EVERYTHING
) -> list[Row]:
    """Return the runs as list items, each with its slowest place, stage bars and search snippet."""
    items = request.store.list_items(rows, chosen)
    for row, item in zip(rows, items, strict=True):
        slowest = max(row.read_places() or (), key=lambda place: place.ms, default=None)
        item["slowest"] = slowest and {"name": slowest.name, "ms": slowest.ms}
        item["bars"] = _bars(row)
        if chosen.stage is not None:
            item["stage"] = _stage_figures(row, general_name(chosen.stage))
        if chosen.q and item.get("snippet"):
            item["snippet"] = marked(item["snippet"], chosen.q)
    return items


def _bars(row: RunRow) -> list[Row]:
    """Return a run's stage bars. Repeats of a stage share its first order, and so its colour."""
    bars, orders = stage_bars(row), dict[str, int]()
    for bar in sorted(bars, key=lambda bar: bar.order):
        orders.setdefault(general_name(bar.name), bar.order)
    return [bar._asdict() | {"order": orders[general_name(bar.name)]} for bar in bars]


def _stage_figures(row: RunRow, name: str) -> Row:
    """Return the longest duration, the total cost and the first error of one stage in a run."""
    places = [place for place in row.read_places() or () if place.name == name]
    failed = [s for s in row.read_stages() if s.error and general_name(s.name) == name]
    return {
        "name": name,
        "duration_ms": max((place.longest_ms or 0 for place in places), default=None),
        "cost_usd": sum(place.cost_usd or 0 for place in places) or None,
        "error": failed[0].error if failed else None,
    }


def _resolve_search(request: ApiRequest) -> tuple[RunFilter, list[Row]]:
    """Return the request's filter, and the totals of the users, sessions and labels it names.

    The search box's text is tried as a run's id, then as words in runs, and last as a user, a
    session or a label's value.
    """
    chosen = read_filter(request)
    spenders = spending.named_by(request, chosen)
    if chosen.q:
        rest, text = replace(chosen, q=None), chosen.q.strip()
        named = [spending.narrowed_to(rest, each) for each in spenders if each["name"] == text]
        if request.store.page(request.caller, RunFilter(id=text), 1)[0]:
            chosen = replace(rest, id=text)
        elif named and not request.store.page(request.caller, chosen, 1)[0]:
            chosen = named[0]
    return chosen, spenders


@routes.add("GET", "/ui/download", query=DownloadQuery, described=False)
async def download(request: ApiRequest) -> web.StreamResponse:
    """Stream every run that matches, as summary rows in CSV or as envelopes in JSON Lines."""
    query: DownloadQuery = request.query
    chosen, _ = await asyncio.to_thread(_resolve_search, request)
    sort = query.sort if "sort" in request.http.query else None
    rows = (row for batch in request.store.scan(request.caller, chosen, sort) for row in batch)
    if query.format == "csv":
        kind, lines = "text/csv", map(str.encode, tables.csv_lines(row.summary for row in rows))
    else:
        kind, lines = "application/jsonl", map(_envelope_line, (row.line for row in rows))

    def read() -> bytes:
        return b"".join(islice(lines, _LINES_PER_WRITE))

    # The first chunk is read before the headers are sent, so that an error can get its status.
    chunk = await asyncio.to_thread(read)
    response = web.StreamResponse(
        headers={
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Disposition": f'attachment; filename="runs.{query.format}"',
        }
    )
    await response.prepare(request.http)
    while chunk and not request.services.stopping.is_set():
        await response.write(chunk)
        try:
            chunk = await asyncio.to_thread(read)
        except Unavailable:
            break
    if chunk and request.http.transport:
        request.http.transport.abort()  # a file that was cut short must not look whole
    return response


def _envelope_line(line: Row) -> bytes:
    return dump_json(line) + b"\n"
