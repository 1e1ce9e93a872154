"""`otel-koji export --to URL`: a store's finished runs into a sink, with no collector running."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, islice

from otel_koji.errors import BadInput
from otel_koji.sinks import open_sink
from otel_koji.sinks.base import Sink, SpanSink, write_around_refusals
from otel_koji.store import RunRow, Store
from otel_koji.urls import SinkUrl
from otel_koji_collector.terminal.text import printable

_LAKE_ROWS = 10_000


def export_to(store: Store, pages: Iterable[list[RunRow]], url: str) -> int:
    """Write the finished runs to the sink at `url`. Return the exit status: 1 if it refused any."""
    label = SinkUrl(url)
    finished = (row for row in chain.from_iterable(pages) if row.status != "running")
    with closing(open_sink(url, store.settings)) as sink:
        if isinstance(sink, SpanSink):
            raise BadInput(f"{label} is a store; fill it with export --format otlp, then import")
        if label.scheme in ("parquet", "ducklake"):
            written, refused = _to_lake(sink, finished), 0
        else:
            written, refused = _to_sink(store, sink, finished)
    _say(f"wrote {written} runs to {label}" + (f"; it refused {refused}" if refused else ""))
    return int(bool(refused))


def _to_lake(sink: Sink, rows: Iterator[RunRow]) -> int:
    """Write runs to a lake from their stored rows, without reading spans; return how many.

    The lake itself is asked which runs it has, so there is no bookmark that could be lost or wrong.
    """
    from otel_koji.sinks.lake import LakeSink, lake_row

    assert isinstance(sink, LakeSink)
    shaped = (lake_row(r.summary, r.line["trace"], r.tenant, r.app, _revision(r)) for r in rows)
    written = 0
    while batch := list(islice(shaped, _LAKE_ROWS)):
        written += sink.write_rows(batch)
    return written


def _to_sink(store: Store, sink: Sink, rows: Iterator[RunRow]) -> tuple[int, int]:
    written = refused = 0
    while batch := list(islice(rows, 100)):
        revisions = {(r.tenant, r.otel_trace_id, r.root_id): _revision(r) for r in batch}
        runs = [run for run in store.load(batch) if run.end_ms is not None]
        for run in runs:
            run.revision = revisions[run.caller.tenant, run.otel_trace_id, run.root_id]
        refusals = write_around_refusals(sink.write, runs) if runs else []
        for run, reason in refusals:
            _say(f"{run.trace_id} was refused: {reason}")
        written, refused = written + len(runs) - len(refusals), refused + len(refusals)
    return written, refused


def _revision(row: RunRow) -> int:
    return max(row.lines - 1, 0)


def _say(text: str) -> None:
    print(f"otel-koji: {printable(text)}", file=sys.stderr)
