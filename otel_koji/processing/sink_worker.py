"""One sink with its own queue and thread, so that a slow one holds up nothing else."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from opentelemetry import context

from otel_koji.errors import Unavailable
from otel_koji.processing.counts import Counts
from otel_koji.processing.forks import no_fork
from otel_koji.runs.model import Run
from otel_koji.sinks.base import Backoff, Sink, SpanSink, write_around_refusals
from otel_koji.spans.record import Span

# How often a batch is tried after an exception other than `Unavailable`, which the batch itself may
# cause. An outage is retried for ever.
_TRIES_AFTER_A_BUG = 5


class SinkWorker:
    def __init__(self, sink: Sink | SpanSink, label: str, max_spans: int, counts: Counts) -> None:
        self._sink, self._label, self._max_spans, self._counts = sink, label, max_spans, counts
        self._write: Callable[[Sequence[Any]], None]
        if isinstance(sink, SpanSink):
            self._write, self._unit, self._batch = sink.write_spans, "spans", 2048
        else:
            self._write, self._unit, self._batch = sink.write, "runs", 256
        self._batch = getattr(sink, "max_batch", self._batch)
        self._queue: deque[Run | Span] = deque()
        self._queued_spans = 0
        self._changed = threading.Condition()
        self._closed = False
        self.accepted = 0
        self.finished = 0  # items that were written, or given up and counted
        threading.Thread(target=self._work, name="otel-koji sink", daemon=True).start()

    def put(self, spans: Sequence[Span], runs: Sequence[Run]) -> None:
        with self._changed:
            items: Sequence[Run | Span] = spans if self._unit == "spans" else runs
            for item in items:
                if self._queued_spans >= self._max_spans:
                    self._drop(1, "its queue is full")
                    continue
                self._queue.append(item)
                self._queued_spans += _weight(item)
                self.accepted += 1
            if items:
                self._changed.notify_all()

    def wait(self, accepted: int, deadline: float) -> bool:
        with self._changed:
            return self._changed.wait_for(
                lambda: self.finished >= accepted, deadline - time.monotonic()
            )

    def close(self, deadline: float) -> None:
        with self._changed:
            if unwritten := self.accepted - self.finished:
                self._drop(unwritten, "it had not taken them at shutdown")
            self._closed = True
            self._changed.notify_all()
            if not unwritten:
                self._changed.wait_for(lambda: not self._closed, deadline - time.monotonic())

    def _work(self) -> None:
        # A sink's own HTTP or SQL calls must not make spans, which would come back here for ever.
        context.attach(context.set_value(context._SUPPRESS_INSTRUMENTATION_KEY, True))
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closed)
                if self._closed:
                    break
                batch = list(islice(self._queue, self._batch))
            self._deliver(batch)
            with self._changed:
                for _ in batch:
                    self._queued_spans -= _weight(self._queue.popleft())
                self.finished += len(batch)
                self._changed.notify_all()
        try:
            self._sink.close()
        except Exception as error:
            self._counts.trouble("errors", f"sink {self._label} failed to close", detail=error)
        with self._changed:
            self._closed = False
            self._changed.notify_all()

    def _deliver(self, batch: list[Run | Span]) -> None:
        backoff, bugs = Backoff(), 0
        while not self._closed:
            try:
                with no_fork():
                    refused = write_around_refusals(self._write, batch)
            except BaseException as error:  # even SystemExit from a callable must not end this
                detail = error if isinstance(error, Unavailable) else repr(error)
                self._counts.trouble("errors", f"sink {self._label} failed", detail=detail)
                bugs += not isinstance(error, Unavailable)
                if bugs == _TRIES_AFTER_A_BUG:
                    self._drop(len(batch), f"it raised {bugs} times")
                    return
                time.sleep(backoff.next_pause())
                continue
            for _, reason in refused:
                self._drop(1, "it refused them", reason)
            self._counts.add(f"{self._unit}_written", len(batch) - len(refused))
            return

    def _drop(self, number: int, why: str, detail: str = "") -> None:
        cause = f"dropped {self._unit} for sink {self._label}, as {why}"
        self._counts.trouble(f"{self._unit}_dropped", cause, number, detail)


def _weight(item: Run | Span) -> int:
    return len(item.nodes) if isinstance(item, Run) else 1
