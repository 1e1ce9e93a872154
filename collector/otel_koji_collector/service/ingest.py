"""The one path from an OTLP request, by any transport, to a commit.

Requests wait here within a budget of memory, and go to a worker queue. With workers, a large
request goes to every queue, and each takes its share of the traces. One sender can then use every
core, and a trace keeps to the process that remembers it.
"""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field

from otel_koji.compression import MAX_REQUEST_BYTES, TooLarge
from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji.spans.otlp_logs import NOT_GENAI
from otel_koji.store import Store
from otel_koji_collector.service import metrics, throttled_log
from otel_koji_collector.service.request_processor import Commit, Job, RequestProcessor, Signal
from otel_koji_collector.service.worker import SetUp, Worker
from otel_koji_collector.service.worker_queue import QueuedRequest, WorkerQueue

RETRY_SECONDS = 1
MAX_PENDING_BYTES = 32 * 2**20  # beyond the one largest request
_REQUEST_OVERHEAD = 2**14  # so that the budget also limits the number of requests
_QUEUE_SECONDS = 4  # otelcol gives up on an attempt after five
_ANSWER_SECONDS = 30
# Split a request among workers only from 128 KiB to 16 MiB. Smaller ones are not worth several
# commits, and larger ones cost too much to copy.
_SHARED_BYTES = range(2**17, 2**24)
_USUAL_COMPRESSION = 4


@dataclass(eq=False)
class Request:
    """A request's body, and its share of the memory budget."""

    caller: Caller
    is_json: bool = False
    encoding: str | None = None
    signal: Signal = "traces"
    chunks: list[bytes] = field(default_factory=list)
    size: int = 0


class Ingest:
    def __init__(
        self,
        store: Store,
        max_request_bytes: int = MAX_REQUEST_BYTES,
        workers: int = 1,
        set_up: SetUp = (),
    ) -> None:
        self.max_request_bytes = max_request_bytes
        self._failed_at: float | None = None
        self.draining = False
        self._open: set[Request] = set()
        self._pending_bytes = 0
        self._queues = [
            WorkerQueue(
                Worker(store, max_request_bytes, set_up, _count_death)
                if workers > 1
                else RequestProcessor(store, max_request_bytes),
                self._count,
            )
            for _ in range(workers)
        ]
        metrics.PENDING_BYTES.set_function(lambda: self._pending_bytes)

    def wait_until_ready(self) -> None:
        for queue in self._queues:
            queue.started.wait()
        if not self._ready_queues():
            raise Unavailable("no worker could be started")

    # These three are called from the event loop.

    @contextmanager
    def admit(self, request: Request) -> Iterator[Request]:
        if self.draining:
            raise Unavailable("the collector is shutting down")
        self._open.add(request)
        self._pending_bytes += _REQUEST_OVERHEAD
        try:
            yield request
        finally:
            self._open.remove(request)
            self._pending_bytes -= request.size + _REQUEST_OVERHEAD
            request.chunks = []

    def receive(self, request: Request, chunk: bytes) -> None:
        request.size += len(chunk)
        self._pending_bytes += len(chunk)
        if request.size > self.max_request_bytes:
            raise self.too_large()
        if self._pending_bytes > MAX_PENDING_BYTES:
            largest = max(other.size for other in self._open)
            if self._pending_bytes - largest > MAX_PENDING_BYTES:
                raise Unavailable("the collector is busy")
        request.chunks.append(chunk)

    async def commit(self, request: Request) -> list[str]:
        """Return, once the valid records are on disk, a reason for each one that is not kept."""
        parts = self._hand_out(request)
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                shares = await asyncio.gather(
                    *(asyncio.wrap_future(queued.done) for queued in parts),
                    return_exceptions=True,
                )
        except TimeoutError:
            raise Unavailable("the store does not answer") from None
        finally:
            for queued in parts:
                queued.body.clear()
        rejected = []
        for outcome in shares:
            if isinstance(outcome, BaseException):
                raise outcome  # a share that was stored is recognised when it comes again
            rejected += outcome
        _count_rejected(request.signal, rejected)
        return rejected

    @property
    def is_busy(self) -> bool:
        return bool(self._open)

    @property
    def is_failing(self) -> bool:
        """True if no worker is ready, or a commit failed in the last 30 s.

        It expires because an unhealthy collector gets no traffic to succeed on.
        """
        if not self._ready_queues():
            return True
        return self._failed_at is not None and time.monotonic() - self._failed_at < _ANSWER_SECONDS

    def too_large(self) -> TooLarge:
        return TooLarge(f"larger than the limit of {self.max_request_bytes / 2**20:g} MiB")

    def stop(self) -> None:
        deadline = time.monotonic() + _ANSWER_SECONDS
        for queue in self._queues:
            queue.put(None)
        for queue in self._queues:
            queue.join(max(0, deadline - time.monotonic()))

    def _ready_queues(self) -> list[WorkerQueue]:
        return [queue for queue in self._queues if queue.worker is None or queue.worker.is_ready]

    def _hand_out(self, request: Request) -> list[QueuedRequest]:
        for queue in self._queues:
            if queue.worker:
                queue.worker.end_if_stuck()
        queues = self._ready_queues() or self._queues
        size = request.size * (_USUAL_COMPRESSION if request.encoding else 1)
        # Each worker parses the whole body, which is cheap only for protobuf.
        if request.is_json or request.signal != "traces" or size not in _SHARED_BYTES:
            queues = [min(queues, key=lambda queue: queue.load)]
        body, request.chunks = b"".join(request.chunks), []
        form = request.caller, request.signal, request.is_json, request.encoding
        expires_at, parts = time.monotonic() + _QUEUE_SECONDS, []
        for number, queue in enumerate(queues):
            job = Job(*form, b"", (number, len(queues)), expires_at)
            parts.append(QueuedRequest(job, [body], Future()))
            queue.put(parts[-1])
        return parts

    def _count(self, commit: Commit) -> None:
        metrics.COMMIT_SECONDS.observe(commit.seconds)
        if commit.failure is None:
            self._failed_at = None
            metrics.SPANS_STORED.inc(commit.new)
            metrics.SPANS_DUPLICATE.inc(commit.known)
            metrics.LOGS_STORED.inc(commit.logs)
            if commit.unscored:
                metrics.NOT_KEPT.labels("scores").inc(commit.unscored)
            return
        if commit.stops_others:
            self._failed_at = time.monotonic()
        metrics.STORE_ERRORS.inc()
        throttled_log.warn("refusing spans for now", commit.failure)


def _count_rejected(signal: Signal, reasons: list[str]) -> None:
    if signal != "traces":
        metrics.NOT_KEPT.labels(signal).inc(len(reasons))
        if signal == "logs" and (faults := [reason for reason in reasons if reason != NOT_GENAI]):
            throttled_log.warn("rejected invalid log records", faults[0])
    elif reasons:
        metrics.SPANS_REJECTED.inc(len(reasons))
        throttled_log.warn("rejected invalid spans", reasons[0])


def _count_death(cause: str) -> None:
    metrics.WORKER_RESTARTS.inc()
    throttled_log.warn("replacing a worker", cause)
