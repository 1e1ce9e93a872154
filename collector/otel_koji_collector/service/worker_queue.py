"""A thread that hands queued requests to a processor, its own or a worker's, and answers them."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import NamedTuple

from otel_koji.errors import Unavailable
from otel_koji_collector.service.request_processor import Commit, Job, Report, RequestProcessor
from otel_koji_collector.service.worker import Worker

_TEND_SECONDS = 0.25
_BYTES_A_TURN = 2**20


class QueuedRequest(NamedTuple):
    job: Job  # without its body
    body: list[bytes]  # emptied when the sender leaves, so a queue holds nothing unaccounted for
    done: Future[list[str]]


class WorkerQueue:
    def __init__(
        self, processor: RequestProcessor | Worker, on_commit: Callable[[Commit], None]
    ) -> None:
        self._processor, self._on_commit = processor, on_commit
        self.worker = processor if isinstance(processor, Worker) else None
        self.started = threading.Event()
        self._is_taking = False
        self._queue: SimpleQueue[QueuedRequest | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="ingest", daemon=True)
        self._thread.start()

    @property
    def load(self) -> int:
        return self._queue.qsize() + self._is_taking

    def put(self, queued: QueuedRequest | None) -> None:
        """Queue a request. None stops the thread."""
        self._queue.put(queued)

    def join(self, seconds: float) -> None:
        self._thread.join(seconds)

    def _work(self) -> None:
        while True:
            if self.worker:
                self.worker.tend()
            self.started.set()
            try:
                first = self._queue.get(timeout=_TEND_SECONDS if self.worker else None)
            except Empty:
                continue
            if first is None:
                break
            self._is_taking = True
            self._answer(*self._gather(first))
            self._is_taking = False
        if self.worker:
            self.worker.stop()

    def _gather(self, queued: QueuedRequest | None) -> tuple[list[Job], list[Future[list[str]]]]:
        jobs, waiting, size = [], [], 0
        while queued is not None:
            # Taken before the check: a sender that leaves later empties the list.
            body = queued.body[:]
            queued.body.clear()
            if queued.done.set_running_or_notify_cancel():
                if body:
                    jobs.append(queued.job._replace(body=body[0]))
                    waiting.append(queued.done)
                    size += len(body[0])
                else:
                    queued.done.set_exception(Unavailable("the sender has left"))
            if size >= _BYTES_A_TURN:
                break
            try:
                if (queued := self._queue.get_nowait()) is None:
                    self._queue.put(None)
            except Empty:
                break
        return jobs, waiting

    def _answer(self, jobs: list[Job], waiting: list[Future[list[str]]]) -> None:
        report = self._processor.take(jobs) if jobs else Report()
        for commit in report.commits:
            self._on_commit(commit)
        for done, outcome in zip(waiting, report.outcomes, strict=True):
            if isinstance(outcome, Exception):
                done.set_exception(outcome)
            else:
                done.set_result(outcome)
