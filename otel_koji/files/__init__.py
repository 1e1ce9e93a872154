"""Span, log and envelope files, in any form and of any size, read in bounded memory."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.files.forms import read_stream
from otel_koji.files.grouping import TraceGroups
from otel_koji.files.limits import BATCH_BYTES, BATCH_SPANS
from otel_koji.files.pages import Page, missing_from
from otel_koji.files.streams import ByteStream, file_chunks, total_size
from otel_koji.runs.duplicates import SeenCalls
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.spans import log_kinds, otlp_logs
from otel_koji.spans.record import Span

__all__ = ["read_derived", "read_runs", "read_spans"]


def read_spans(
    paths: Sequence[str],
    on_problem: Callable[[str], None],
    on_progress: Callable[[int, int | None], None] | None = None,
    on_note: Callable[[str], None] | None = None,
) -> Iterator[list[Span]]:
    """Unscreened spans in small batches; '-' is standard input. Reading goes on past a problem.

    `on_progress` gets the bytes read so far, and the size of all files if that is known.
    `on_note` is told, at the end, how many log records were left out and why.
    """
    done, total = 0, total_size(paths)

    def count(size: int) -> None:
        nonlocal done
        done += size
        if on_progress:
            on_progress(done, total)

    batch: list[Span] = []
    batch_bytes = 0
    left_out = Counter[str]()
    pages: list[Page] = []
    for path in paths:

        def report(place: int | str | None, cause: str, path: str = path) -> None:
            if isinstance(cause, Page):
                pages.append(cause)
                return
            if cause in otlp_logs.NOT_KEPT:
                left_out[cause] += 1
                return
            name = "<stdin>" if path == "-" else path
            on_problem(f"{name}: {cause}" if place is None else f"{name}:{place}: {cause}")

        for spans, size in read_stream(ByteStream(file_chunks(path, count)), report):
            batch += spans
            batch_bytes += size
            if batch and (len(batch) >= BATCH_SPANS or batch_bytes >= BATCH_BYTES):
                yield batch
                batch, batch_bytes = [], 0
    if batch:
        yield batch
    if on_note:
        for cause, records in left_out.items():
            on_note(f"{cause}: {records:,} left out")
        if missing := missing_from(pages):
            on_note(missing)


def read_runs(
    paths: Sequence[str],
    settings: Settings,
    on_problem: Callable[[str], None],
    on_progress: Callable[[int, int | None], None] | None = None,
    on_note: Callable[[str], None] | None = None,
) -> Iterator[Run]:
    """Each run once and whole, after the last file is read, in order of its trace's start."""
    for _, runs in read_derived(paths, settings, on_problem, on_progress, on_note):
        yield from runs


def read_derived(
    paths: Sequence[str],
    settings: Settings,
    on_problem: Callable[[str], None],
    on_progress: Callable[[int, int | None], None] | None = None,
    on_note: Callable[[str], None] | None = None,
) -> Iterator[tuple[list[Span], list[Run]]]:
    """The screened spans and the runs of each trace, whether or not it has any.

    A run made of log records is left out if spans record all of its calls. So that this is known,
    traces that have only log records come last.
    """
    strays = 0
    with closing(TraceGroups()) as groups:
        has_logged_calls = False
        for batch in read_spans(paths, on_problem, on_progress, on_note):
            has_logged_calls |= any(s.attributes.get(koji.LOG) == log_kinds.CALL for s in batch)
            groups.add(core.screen(batch, settings))
        in_spans = SeenCalls(limit=None)
        for spans in groups.traces(on_problem):
            strays += _stray_events(spans)
            runs = core.derive(spans, settings)
            if has_logged_calls:
                runs = [run for run in runs if not (run.is_from_logs and in_spans.has_all(run))]
                for run in runs:
                    if not run.is_from_logs:
                        in_spans.add(run)
            yield spans, runs
    if strays and on_note:
        on_note(f"log events whose span is in none of the files: {strays:,} left out")


def _stray_events(spans: list[Span]) -> int:
    named = [span.parent_id for span in spans if span.attributes.get(koji.LOG) is True]
    present = {span.span_id for span in spans} if named else set()
    return sum(span_id not in present for span_id in named)
