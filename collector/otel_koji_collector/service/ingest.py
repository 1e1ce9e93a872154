"""The one path from an OTLP request, by any transport, to a commit.

One thread decodes and writes. So only one large request is ever unpacked at a time, and small
requests that arrive together share a transaction.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue

from otel_koji import core
from otel_koji.compression import MAX_REQUEST_BYTES, TooLarge, inflate
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.spans import otlp_json, otlp_proto
from otel_koji.spans.otlp_proto import Decoded
from otel_koji.store import Store
from otel_koji.store.records.fragments import DamagedTrace
from otel_koji_collector.service import metrics, parsed_size, throttled_log

logger = logging.getLogger("otel_koji")

RETRY_SECONDS = 1
MAX_PENDING_BYTES = 32 * 2**20  # beyond the one largest request
_REQUEST_OVERHEAD = 2**14  # so that the budget also limits the number of requests
_QUEUE_SECONDS = 4  # otelcol gives up on an attempt after five
_ANSWER_SECONDS = 30
_GROUP_SPANS = 2048
_GROUP_BYTES = 4 * 2**20


@dataclass(eq=False)
class Request:
    """A request's body, and its share of the memory budget."""

    caller: Caller
    is_json: bool = False
    encoding: str | None = None
    chunks: list[bytes] = field(default_factory=list)
    size: int = 0
    queued_at: float = 0.0
    done: Future[list[str]] = field(default_factory=Future)


class Ingest:
    def __init__(self, store: Store, max_request_bytes: int = MAX_REQUEST_BYTES) -> None:
        self.max_request_bytes = max_request_bytes
        self._failed_at: float | None = None
        self.draining = False
        self._store = store
        self._open: set[Request] = set()
        self._pending_bytes = 0
        self._queue: SimpleQueue[Request | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="ingest", daemon=True)
        self._thread.start()
        metrics.PENDING_BYTES.set_function(lambda: self._pending_bytes)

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
        """Return, once the valid spans are on disk, a reason for each invalid one."""
        request.queued_at = time.monotonic()
        self._queue.put(request)
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                return await asyncio.wrap_future(request.done)
        except TimeoutError:
            raise Unavailable("the store does not answer") from None

    @property
    def is_busy(self) -> bool:
        return bool(self._open)

    @property
    def is_failing(self) -> bool:
        """It lapses, or a collector taken out of rotation could never show that it recovered."""
        return self._failed_at is not None and time.monotonic() - self._failed_at < _ANSWER_SECONDS

    def too_large(self) -> TooLarge:
        return TooLarge(f"larger than the limit of {self.max_request_bytes / 2**20:g} MiB")

    def stop(self) -> None:
        self._queue.put(None)
        self._thread.join(_ANSWER_SECONDS)

    def _work(self) -> None:
        while (first := self._queue.get()) is not None:
            self._commit_group(self._decode_group(first))

    def _decode_group(self, request: Request | None) -> list[tuple[Request, Decoded]]:
        group, spans, size = [], 0, 0
        while request is not None:
            # Taken before the check: a sender that leaves later empties the request.
            chunks = request.chunks
            if request.done.set_running_or_notify_cancel():
                try:
                    body = self._body(request, chunks)
                    size += len(body)
                    group.append((request, decoded := self._decode(request, body)))
                    spans += len(decoded.spans)
                except Exception as error:
                    request.done.set_exception(_as_answer(error))
            if spans >= _GROUP_SPANS or size >= _GROUP_BYTES:
                break
            try:
                if (request := self._queue.get_nowait()) is None:
                    self._queue.put(None)
            except Empty:
                break
        return group

    def _body(self, request: Request, chunks: list[bytes]) -> bytes:
        if time.monotonic() - request.queued_at > _QUEUE_SECONDS:
            raise Unavailable("the collector is busy")
        body = b"".join(chunks)
        chunks.clear()
        return inflate(body, request.encoding, self.max_request_bytes) if request.encoding else body

    def _decode(self, request: Request, body: bytes) -> Decoded:
        if request.is_json and body:
            parsed_size.check_json(body)
            spans, rejected = otlp_json.decode(body)
        else:
            parsed_size.check_protobuf(body)
            spans, rejected = otlp_proto.decode(body)
        parsed_size.check_span_count(len(spans) + len(rejected))
        return Decoded(core.screen(spans, self._store.settings), rejected)

    def _commit_group(self, group: list[tuple[Request, Decoded]]) -> None:
        batches = [(request.caller, decoded.spans) for request, decoded in group if decoded.spans]
        try:
            if batches:
                with metrics.COMMIT_SECONDS.time():
                    added = self._store.add_batches(batches)
                self._failed_at = None
                metrics.SPANS_STORED.inc(added)
                metrics.SPANS_DUPLICATE.inc(sum(len(spans) for _, spans in batches) - added)
        except Exception as error:
            if len(group) > 1 and type(error) is not Unavailable:
                for member in group:  # one request's fault must not fail the others
                    self._commit_group([member])
                return
            if not isinstance(error, DamagedTrace):  # other senders are still served
                self._failed_at = time.monotonic()
            cause = _as_answer(error)
            metrics.STORE_ERRORS.inc()
            throttled_log.warn("refusing spans for now", cause)
            for request, _ in group:
                request.done.set_exception(Unavailable(cause))
            return
        for request, decoded in group:
            if decoded.rejected:
                metrics.SPANS_REJECTED.inc(len(decoded.rejected))
                throttled_log.warn("rejected invalid spans", decoded.rejected[0])
            request.done.set_result(decoded.rejected)


def _as_answer(error: Exception) -> Exception:
    """Anything unforeseen is retryable: a sender drops what it is told is a server error."""
    if isinstance(error, BadInput | Unavailable):
        # Its traceback would keep the request's body alive.
        error.__context__ = None
        return error.with_traceback(None)
    if isinstance(error, MemoryError):
        return Unavailable("the collector is out of memory")
    logger.error("ingest failed", exc_info=error)
    return Unavailable("the collector failed on this request; see its log")
