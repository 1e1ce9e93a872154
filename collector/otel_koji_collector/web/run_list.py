"""The list of runs, and its download."""

import asyncio
from itertools import islice
from typing import Literal

from aiohttp import web

from otel_koji.errors import Unavailable
from otel_koji.formats import Row
from otel_koji.spans.values import dump_json
from otel_koji_collector.api.routing import Ask, Routes
from otel_koji_collector.api.runs import RunsQuery
from otel_koji_collector.terminal import tables
from otel_koji_collector.terminal.stage_bars import stage_bars

routes = Routes()

_LINES_A_WRITE = 200


class DownloadQuery(RunsQuery):
    format: Literal["csv", "jsonl"] = "csv"


@routes.add("GET", "/ui/runs", query=RunsQuery, described=False)
def list_runs(ask: Ask) -> Row:
    """The page polls this, so a viewer costs the same however fast runs arrive."""
    query: RunsQuery = ask.query
    rows, cursor = ask.store.page(ask.caller, query.chosen(), query.limit, query.cursor)
    items = [row.summary | {"bars": [bar._asdict() for bar in stage_bars(row)]} for row in rows]
    return {"items": items, "next_cursor": cursor}


@routes.add("GET", "/ui/download", query=DownloadQuery, described=False)
async def download(ask: Ask) -> web.StreamResponse:
    """Every run that matches: summary rows as CSV, or envelope lines."""
    query: DownloadQuery = ask.query
    rows = (row for batch in ask.store.scan(ask.caller, query.chosen()) for row in batch)
    if query.format == "csv":
        kind, lines = "text/csv", map(str.encode, tables.csv_lines(row.summary for row in rows))
    else:
        kind, lines = "application/jsonl", map(_envelope_line, (row.line for row in rows))

    def read() -> bytes:
        return b"".join(islice(lines, _LINES_A_WRITE))

    chunk = await asyncio.to_thread(read)  # before the headers, so that an error can be answered
    response = web.StreamResponse(
        headers={
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Disposition": f'attachment; filename="runs.{query.format}"',
        }
    )
    await response.prepare(ask.request)
    while chunk and not ask.services.stopping.is_set():
        await response.write(chunk)
        try:
            chunk = await asyncio.to_thread(read)
        except Unavailable:
            break
    if chunk and ask.request.transport:
        ask.request.transport.abort()  # a file that was cut short must not look whole
    return response


def _envelope_line(line: Row) -> bytes:
    return dump_json(line) + b"\n"
