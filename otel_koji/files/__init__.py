"""Span files and envelope files, in any form and of any size, read in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from otel_koji import core
from otel_koji.files.forms import read_stream
from otel_koji.files.grouping import TraceGroups
from otel_koji.files.limits import BATCH_BYTES, BATCH_SPANS
from otel_koji.files.streams import ByteStream, file_chunks, total_size
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.spans.record import Span

__all__ = ["read_runs", "read_spans"]


def read_spans(
    paths: Sequence[str],
    on_problem: Callable[[str], None],
    on_progress: Callable[[int, int | None], None] | None = None,
) -> Iterator[list[Span]]:
    """Unscreened spans in small batches; '-' is standard input. Reading goes on past a problem.

    `on_progress` gets the bytes read so far, and the size of all files if that is known.
    """
    done, total = 0, total_size(paths)

    def count(size: int) -> None:
        nonlocal done
        done += size
        if on_progress:
            on_progress(done, total)

    batch: list[Span] = []
    batch_bytes = 0
    for path in paths:

        def report(place: int | str | None, cause: str, path: str = path) -> None:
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


def read_runs(
    paths: Sequence[str],
    settings: Settings,
    on_problem: Callable[[str], None],
    on_progress: Callable[[int, int | None], None] | None = None,
) -> Iterator[Run]:
    """Each run once and whole, after the last file is read, in order of its trace's start."""
    with closing(TraceGroups()) as groups:
        for batch in read_spans(paths, on_problem, on_progress):
            groups.add(core.screen(batch, settings))
        for spans in groups.traces(on_problem):
            yield from core.derive(spans, settings, closed=True)
