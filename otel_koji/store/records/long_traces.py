"""Bound the memory that deriving one trace takes, however long it is."""

from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.dialects import read_facts
from otel_koji.enrich.dropping import with_figures_of
from otel_koji.runs.doubts import TOO_LONG
from otel_koji.runs.model import Run
from otel_koji.runs.tree import is_trace_root
from otel_koji.spans.record import Attributes, Origin, Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments
from otel_koji.store.records.traces import TraceRow

# Rows are derived from at most this many spans of a trace. They take about 2 KB each meanwhile.
MAX_SPANS = 50_000
# A trace with more spans is derived in the background, where no sender waits for it.
LONG_TRACE = 2000
_TEXT_BYTES = 16 * 2**20  # once so much distinct text is in memory, further texts are cut
_SHORT = 200  # characters of a cut text, or items of a list
_LAST_SPANS = 64  # keep their text, since a run's answer is searched


def is_long(trace: TraceRow) -> bool:
    return trace.span_count > LONG_TRACE


def load(session: Session, trace: TraceRow) -> list[Span]:
    """Return the spans to derive a trace's rows from. Do not pass them on: texts may be cut."""
    if not is_long(trace) and trace.size <= _TEXT_BYTES:
        return fragments.load(session, [trace.id])[trace.id]
    return within_limit(trace, _slimmed(trace, fragments.stream(session, trace.id)))


def within_limit(trace: TraceRow, spans: Iterable[Span]) -> list[Span]:
    """Past the limit keep roots first, then spans with usage, and of each kind the earliest."""
    if trace.span_count <= MAX_SPANS:
        return list(spans)
    ranks: tuple[list[Span], ...] = [], [], []
    for number, span in enumerate(spans):
        is_root = is_trace_root(span) or koji.PIPELINE_NAME in span.attributes
        ranks[0 if is_root else 1 if read_facts(span).has_usage else 2].append(span)
        if number >= MAX_SPANS:
            (ranks[2] or ranks[1] or ranks[0]).pop()
    return [span for rank in ranks for span in rank]


def doubted(trace: TraceRow, runs: list[Run]) -> list[Run]:
    """Say on each run of a trace past the limit that spans were left out."""
    for run in runs if trace.span_count > MAX_SPANS else ():
        run.doubts, run.trace_span_count = (
            tuple(sorted({*run.doubts, TOO_LONG})),
            trace.span_count,
        )
        run.totals.cost_partial = True
    return runs


def _slimmed(trace: TraceRow, spans: Iterable[Span]) -> Iterator[Span]:
    """Hold each text and origin once, and cut new texts when there are too many."""
    texts: dict[str, str] = {}
    held, origin = 0, Origin()

    def shared(value: Any) -> Any:
        nonlocal held
        if type(value) is not str:
            held += 8 * len(value) if isinstance(value, list | dict | bytes) else 0
            return value
        if (known := texts.get(value)) is None:
            held += len(value)
            known = texts.setdefault(value, value) if held < _TEXT_BYTES else value
        return known

    def cut(attributes: Attributes) -> Attributes:
        return {
            key: value[:_SHORT]
            for key, value in attributes.items()
            if isinstance(value, str | list | bytes)
            and len(value) > _SHORT
            and not key.startswith("koji.")
            and not (type(value) is str and value in texts)
        }

    for number, span in enumerate(spans):
        origin = span.origin = origin if span.origin == origin else span.origin
        span.trace_id, span.name = trace.otel_trace_id, shared(span.name)
        span.attributes = {shared(key): shared(value) for key, value in span.attributes.items()}
        for event in span.events:
            event.attributes = {key: shared(value) for key, value in event.attributes.items()}
        if held > _TEXT_BYTES and number < trace.span_count - _LAST_SPANS:
            short = cut(span.attributes)
            if (short or span.events) and not is_trace_root(span):
                events = tuple(
                    replace(e, attributes=e.attributes | cut(e.attributes)) for e in span.events
                )
                span = with_figures_of(
                    span, replace(span, attributes=span.attributes | short, events=events)
                )
        yield span
