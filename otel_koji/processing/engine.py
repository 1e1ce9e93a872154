"""The queue between the application's threads and the thread that makes runs.

Each process has its own engine, because threads do not survive a fork.
"""

import threading
import time
from collections import deque
from collections.abc import Sequence

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.processing.counts import Counts
from otel_koji.processing.gathering import Gathering
from otel_koji.processing.sink_worker import SinkWorker
from otel_koji.runs.boundaries import is_run_at
from otel_koji.settings import Settings
from otel_koji.sinks import SinkSpec, open_sink, sink_label
from otel_koji.sinks.capture import open_capture
from otel_koji.spans.record import Span
from otel_koji.spans.sdk import Snapshot, read_snapshot, snapshot

_TICK_SECONDS = 0.2
_STEP = 2048
# At shutdown, sinks get this long to show progress, again and again while they do.
_PATIENCE_SECONDS = 3
_MAX_SHUTDOWN_SECONDS = 60

# A span's context, its parent's, and whether it begins a run.
_Start = tuple[SpanContext, SpanContext | None, bool]


class _Flush:
    """A marker in the queue. Once it is `done`, all before it has reached the sink workers."""

    def __init__(self, final: bool) -> None:
        self.final = final
        self.done = threading.Event()
        self.accepted: list[int] = []


class Engine:
    def __init__(
        self, sinks: Sequence[SinkSpec], settings: Settings, max_spans: int, idle: float
    ) -> None:
        self.counts = Counts()
        self._settings = settings
        opened = [(open_sink(spec, settings), sink_label(spec)) for spec in sinks]
        if settings.capture:
            opened.append((open_capture(settings.capture), "capture"))
        self._workers = [SinkWorker(sink, label, max_spans, self.counts) for sink, label in opened]
        self._gathering = Gathering(settings, max_spans, idle, self.counts)
        self._queue: deque[_Start | Snapshot | _Flush] = deque()
        self._capacity = 2 * max_spans
        self._lost_in: set[int] = set()  # traces that lost a span to a full queue
        self._marks: set[_Flush] = set()
        self._wake = threading.Event()
        self._handled = 0
        self._losses_reported = 0
        threading.Thread(target=self._work, name="otel-koji", daemon=True).start()

    def start(self, span: ReadableSpan) -> None:
        if len(self._queue) < self._capacity:
            is_pipeline = koji.PIPELINE_NAME in (span.attributes or ())
            if self._settings.run_at and not is_pipeline:
                is_pipeline = is_run_at(span.name, self._settings.run_at)
            self._queue.append((span.context, span.parent, is_pipeline))

    def end(self, span: ReadableSpan) -> None:
        waiting = len(self._queue)
        if waiting >= self._capacity:
            if len(self._lost_in) < self._capacity:
                self._lost_in.add(span.context.trace_id)
            self.counts.trouble("spans_dropped", "dropped a span, as max_spans are queued")
            return
        self._queue.append(snapshot(span))
        if waiting >= _STEP and not self._wake.is_set():
            self._wake.set()

    def flush(self, seconds: float) -> bool:
        """True if every finished run is written, and nothing was lost since the last flush."""
        if not self._wait(self._mark(final=False), seconds):
            return False
        before, self._losses_reported = self._losses_reported, self.counts.losses
        return before == self._losses_reported

    @property
    def is_behind(self) -> bool:
        return any(worker.finished < worker.accepted for worker in self._workers)

    def shutdown(self) -> None:
        mark, give_up = self._mark(final=True), time.monotonic() + _MAX_SHUTDOWN_SECONDS
        progress = None
        while not self._wait(mark, _PATIENCE_SECONDS) and time.monotonic() < give_up:
            previous, progress = progress, [self._handled, *(x.finished for x in self._workers)]
            if mark.done.is_set() and progress == previous:
                break
        for worker in self._workers:
            worker.close(time.monotonic() + _PATIENCE_SECONDS)

    def _mark(self, final: bool) -> _Flush:
        mark = _Flush(final)
        self._marks.add(mark)
        self._queue.append(mark)
        self._wake.set()
        return mark

    def _wait(self, mark: _Flush, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        return mark.done.wait(seconds) and all(
            worker.wait(accepted, deadline)
            for worker, accepted in zip(self._workers, mark.accepted, strict=True)
        )

    def _work(self) -> None:
        while True:
            now = time.monotonic()
            spans, mark = self._take(now)
            final = mark is not None and mark.final
            runs = self._gathering.take_runs(now, flush=mark is not None, final=final)
            for run in runs if self._lost_in else ():
                run.incomplete |= int(run.otel_trace_id, 16) in self._lost_in
            for worker in self._workers:
                worker.put(spans, runs)
            if mark is not None:
                mark.accepted = [worker.accepted for worker in self._workers]
                self._marks.remove(mark)
                mark.done.set()
            if final:
                return
            if not self._is_pressed():
                # Batches are cheaper than single spans, for this thread and for the sinks.
                self._wake.wait(_TICK_SECONDS)
                self._wake.clear()

    def _is_pressed(self) -> bool:
        return bool(self._marks) or len(self._queue) >= _STEP

    def _take(self, now: float) -> tuple[list[Span], _Flush | None]:
        """Handle up to `_STEP` queued entries, or those before the next flush."""
        taken: list[_Start | Span] = []
        mark = None
        for _ in range(min(len(self._queue), _STEP)):
            entry = self._queue.popleft()
            self._handled += 1
            if isinstance(entry, _Flush):
                mark = entry
                break
            try:
                taken.append(entry if len(entry) == 3 else read_snapshot(entry))
            except Exception as error:
                self._could_not_read(error)
        screened = iter(self._screened([item for item in taken if isinstance(item, Span)]))
        spans = []
        for item in taken:
            try:
                if not isinstance(item, Span):
                    self._note_start(*item, now)
                elif span := next(screened):
                    spans.append(span)
                    self._gathering.end(span, now)
            except Exception as error:
                self._could_not_read(error)
        return spans, mark

    def _screened(self, spans: list[Span]) -> Sequence[Span | None]:
        """Flag PII and mask or drop content. A span for which that fails becomes None.

        It is done in one batch, since each scan releases the GIL, which can be slow to get back.
        """
        try:
            return core.screen(spans, self._settings) if spans else ()
        except Exception as error:
            if len(spans) > 1:
                return [self._screened([span])[0] for span in spans]
            self._could_not_read(error)
            return [None]

    def _could_not_read(self, error: Exception) -> None:
        self.counts.trouble("spans_dropped", "could not read a span", detail=repr(error))

    def _note_start(
        self, context: SpanContext, parent: SpanContext | None, is_pipeline: bool, now: float
    ) -> None:
        self._gathering.start(
            f"{context.trace_id:032x}",
            f"{context.span_id:016x}",
            "" if parent is None or parent.is_remote else f"{parent.span_id:016x}",
            is_pipeline,
            now,
        )
