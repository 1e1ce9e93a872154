"""Hold spans in memory until their run is finished.

Spans gather in groups: one for each `pipeline()` or span of `run_at`, one for the rest of a trace,
and, where starts are not seen, one for each parent still awaited. So a long trace gives up its runs
one by one.
"""

from collections import OrderedDict

from msgspec import Struct

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.processing.counts import Counts
from otel_koji.processing.used_ids import UsedIds
from otel_koji.runs.boundaries import is_run_at
from otel_koji.runs.model import Run, withdrawal
from otel_koji.runs.tree import is_trace_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Span

# How long a run waits for spans that are still open after its root has ended.
STRAGGLER_SECONDS = 60
# How long, and for how many spans, a written run is remembered, so that a late span revises it.
LINGER_SECONDS = 300
LINGER_SPANS = 10_000
# A trace that many requests share is not remembered past this size: each would derive it all again.
_MAX_SHARED_SPANS = 500

_Key = tuple[str, str]  # a trace id, and a span id or "" for the rest of the trace


class _Written(Struct):
    """What was last written to the sinks for one run."""

    lines: int
    trace_id: str
    start_ms: int
    state: tuple[object, ...] | None  # changes whenever its rows may; None once it is withdrawn


class _Group(Struct, eq=False):
    keys: list[_Key] = []
    spans: dict[str, Span] = {}
    open_ids: set[str] = set()
    rooted: bool = False
    touched_at: float = 0.0
    spans_written: int = 0
    written: dict[str, _Written] = {}  # by root id


class Gathering:
    def __init__(self, settings: Settings, max_spans: int, idle: float, counts: Counts) -> None:
        self._settings, self._max_spans, self._idle = settings, max_spans, idle
        self._counts = counts
        self._groups: dict[_Key, _Group] = {}
        self._waiting: OrderedDict[_Group, None] = OrderedDict()  # least recently touched first
        self._rooted: dict[_Group, None] = {}  # those of `_waiting` whose root has ended
        self._lingering: OrderedDict[_Group, int] = OrderedDict()  # with their number of keys
        self._lingering_keys = 0
        self._used_ids = UsedIds()

    def start(
        self, trace_id: str, span_id: str, parent_id: str, pipeline: bool, now: float
    ) -> None:
        """Note that a span began. `parent_id` is "" if it has no parent in this process."""
        self._place(trace_id, span_id, parent_id, pipeline, now).open_ids.add(span_id)

    def end(self, span: Span, now: float) -> None:
        run_at, root = self._settings.run_at, is_trace_root(span)
        pipeline = koji.PIPELINE_NAME in span.attributes or bool(
            run_at and is_run_at(span.name, run_at)
        )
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
        """Return finished runs. `flush` stops waiting for late spans, `final` for roots too."""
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
        trace_id = group.keys[0][0]
        try:
            runs = core.derive(
                group.spans.values(),
                self._settings,
                taken=self._used_ids.of(trace_id).difference(group.written),
                on_error=self._enricher_failed,
            )
        except Exception as error:
            self._counts.trouble("runs_dropped", "could not assemble a run", detail=repr(error))
            return []
        is_cut_short = bool(group.open_ids) or not group.rooted
        self._used_ids.add(trace_id, [run.root_id for run in runs], may_go_on=is_cut_short)
        changed = _changed(group, runs, trace_id)
        if len(runs) > 1 and len(group.spans) > _MAX_SHARED_SPANS and not group.open_ids:
            self._drop(group)
        return changed

    def _enricher_failed(self, error: Exception) -> None:
        self._counts.trouble("errors", "could not price or weigh a call", detail=repr(error))

    def _forget(self, now: float) -> None:
        room = min(LINGER_SPANS, self._max_spans)
        while self._lingering:
            group = next(iter(self._lingering))
            if self._lingering_keys <= room and now - group.touched_at < LINGER_SECONDS:
                break
            self._drop(group)

    def _drop(self, group: _Group) -> None:
        self._lingering_keys -= self._lingering.pop(group)
        for key in group.keys:
            del self._groups[key]


def _changed(group: _Group, runs: list[Run], trace_id: str) -> list[Run]:
    """Return the runs that are new or have changed, and a withdrawal for each that is gone."""
    changed = []
    present = {run.root_id for run in runs}
    for root_id, before in group.written.items():
        if root_id not in present and before.state is not None:
            changed.append(gone := withdrawal(trace_id, root_id, before.trace_id, before.start_ms))
            gone.revision, gone.trace_span_count = before.lines, len(group.spans)
            before.lines, before.state = before.lines + 1, None
    for run in runs:
        run.incomplete |= bool(group.open_ids)
        state = run.nodes[0].span.span_id, len(run.nodes), run.incomplete, run.user_id
        earlier = group.written.get(run.root_id)
        if earlier is None or earlier.state != state:
            run.revision = earlier.lines if earlier else 0
            group.written[run.root_id] = _Written(
                run.revision + 1, run.trace_id, run.start_ms, state
            )
            changed.append(run)
    return changed
