"""Hold spans in memory until their run is finished.

Spans gather in groups: one for each `pipeline()`, one for the rest of a trace, and, where starts
are not seen, one for each parent still awaited. So a long trace gives up its runs one by one.
"""

from collections import OrderedDict

from msgspec import Struct

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.processing.counts import Counts
from otel_koji.runs.model import Run
from otel_koji.runs.tree import is_trace_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Span

# How long a run waits for spans that are still open after its root has ended.
STRAGGLER_SECONDS = 60
# How long, and for how many spans, a written run is remembered, so that a late span revises it.
LINGER_SECONDS = 300
LINGER_SPANS = 10_000

_Key = tuple[str, str]  # a trace id, and a span id or "" for the rest of the trace


class _Group(Struct, eq=False):
    keys: list[_Key] = []
    spans: dict[str, Span] = {}
    open_ids: set[str] = set()
    rooted: bool = False
    touched_at: float = 0.0
    spans_written: int = 0
    written: dict[str, int] = {}  # for each run's root id, how many lines went out


class Gathering:
    def __init__(self, settings: Settings, max_spans: int, idle: float, counts: Counts) -> None:
        self._settings, self._max_spans, self._idle = settings, max_spans, idle
        self._counts = counts
        self._groups: dict[_Key, _Group] = {}
        self._waiting: OrderedDict[_Group, None] = OrderedDict()  # least recently touched first
        self._rooted: dict[_Group, None] = {}  # those of `_waiting` whose root has ended
        self._lingering: OrderedDict[_Group, int] = OrderedDict()  # with their number of keys
        self._lingering_keys = 0

    def start(
        self, trace_id: str, span_id: str, parent_id: str, pipeline: bool, now: float
    ) -> None:
        """`parent_id` is "" for a span with no parent in this process."""
        self._place(trace_id, span_id, parent_id, pipeline, now).open_ids.add(span_id)

    def end(self, span: Span, now: float) -> None:
        pipeline, root = koji.PIPELINE_NAME in span.attributes, is_trace_root(span)
        parent_id = "" if root else span.parent_id
        group = self._groups.get((span.trace_id, span.span_id))
        if group is not None and span.span_id in group.spans:
            return
        if group is not None and span.span_id in group.open_ids:
            group.open_ids.remove(span.span_id)
            self._touch(group, now)
        else:
            group = self._place(span.trace_id, span.span_id, parent_id, pipeline, now)
        group.spans[span.span_id] = span
        group.rooted |= pipeline or root
        if group.rooted:
            self._rooted[group] = None

    def take_runs(self, now: float, *, flush: bool = False, final: bool = False) -> list[Run]:
        """`flush` stops waiting for stragglers; `final` stops waiting for roots too."""
        runs = []
        patience = 0 if flush or final else min(STRAGGLER_SECONDS, self._idle)
        for group in list(self._rooted):
            if not group.open_ids or now - group.touched_at >= patience:
                runs += self._finish(group)
        while self._waiting:
            group = next(iter(self._waiting))
            crowded = len(self._groups) - self._lingering_keys > self._max_spans
            if not (final or crowded or now - group.touched_at >= self._idle):
                break
            cut = self._finish(group)
            if cut and crowded:
                self._counts.trouble("runs_cut", "closed a run early, as max_spans was reached")
            runs += cut
        self._forget(now)
        return runs

    def _place(
        self, trace_id: str, span_id: str, parent_id: str, pipeline: bool, now: float
    ) -> _Group:
        own = trace_id, span_id
        group = self._groups.get(own)  # its children came first
        if not pipeline:
            above = trace_id, parent_id
            group = self._merge(group, self._groups.get(above), now)
            self._register(above, group)
        group = group or _Group()
        self._touch(group, now)
        self._register(own, group)
        return group

    def _register(self, key: _Key, group: _Group) -> None:
        if key not in self._groups:
            self._groups[key] = group
            group.keys.append(key)

    def _merge(self, one: _Group | None, other: _Group | None, now: float) -> _Group:
        if one is None or other is None or one is other:
            return one or other or _Group()
        small, large = sorted((one, other), key=lambda group: len(group.keys))
        self._touch(small, now)
        del self._waiting[small]
        self._rooted.pop(small, None)
        self._groups.update(dict.fromkeys(small.keys, large))
        large.keys += small.keys
        large.spans |= small.spans
        large.open_ids |= small.open_ids
        large.written |= small.written
        large.rooted |= small.rooted
        return large

    def _touch(self, group: _Group, now: float) -> None:
        group.touched_at = now
        if group in self._waiting:
            self._waiting.move_to_end(group)
        else:
            self._waiting[group] = None
            self._lingering_keys -= self._lingering.pop(group, 0)

    def _finish(self, group: _Group) -> list[Run]:
        del self._waiting[group]
        self._rooted.pop(group, None)
        self._lingering[group] = len(group.keys)
        self._lingering_keys += len(group.keys)
        if len(group.spans) == group.spans_written:
            return []
        group.spans_written = len(group.spans)
        try:
            runs = core.derive(group.spans.values(), self._settings, on_error=self._enricher_failed)
        except Exception as error:
            self._counts.trouble("runs_dropped", "could not assemble a run", detail=repr(error))
            return []
        for run in runs:
            run.incomplete |= bool(group.open_ids)
            run.revision = group.written.get(run.root_id, 0)
            group.written[run.root_id] = run.revision + 1
        return runs

    def _enricher_failed(self, error: Exception) -> None:
        self._counts.trouble("errors", "could not price or weigh a call", detail=repr(error))

    def _forget(self, now: float) -> None:
        room = min(LINGER_SPANS, self._max_spans)
        while self._lingering:
            group = next(iter(self._lingering))
            if self._lingering_keys <= room and now - group.touched_at < LINGER_SECONDS:
                break
            self._lingering_keys -= self._lingering.pop(group)
            for key in group.keys:
                del self._groups[key]
