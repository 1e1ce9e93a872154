"""A thread that hands queued requests to an intake, its own or a worker's, and answers them."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import NamedTuple

from otel_koji.errors import Unavailable
from otel_koji_collector.service.intake import Commit, Intake, Job, Report
from otel_koji_collector.service.worker import Worker

_TEND_SECONDS = 0.25
_BYTES_A_TURN = 2**20


class Ticket(NamedTuple):
    job: Job  # without its body
    body: list[bytes]  # emptied when the sender leaves, so a queue holds nothing unaccounted for
    done: Future[list[str]]


class Lane:
    def __init__(self, intake: Intake | Worker, on_commit: Callable[[Commit], None]) -> None:
        self._intake, self._on_commit = intake, on_commit
        self.worker = intake if isinstance(intake, Worker) else None
        self.started = threading.Event()
        self._is_taking = False
        self._queue: SimpleQueue[Ticket | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="ingest", daemon=True)
        self._thread.start()

    @property
    def load(self) -> int:
        return self._queue.qsize() + self._is_taking

    def put(self, ticket: Ticket | None) -> None:
        """None ends the lane."""
        self._queue.put(ticket)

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

    def _gather(self, ticket: Ticket | None) -> tuple[list[Job], list[Future[list[str]]]]:
        jobs, waiting, size = [], [], 0
        while ticket is not None:
            # Taken before the check: a sender that leaves later empties the list.
            body = ticket.body[:]
            ticket.body.clear()
            if ticket.done.set_running_or_notify_cancel():
                if body:
                    jobs.append(ticket.job._replace(body=body[0]))
                    waiting.append(ticket.done)
                    size += len(body[0])
                else:
                    ticket.done.set_exception(Unavailable("the sender has left"))
            if size >= _BYTES_A_TURN:
                break
            try:
                if (ticket := self._queue.get_nowait()) is None:
                    self._queue.put(None)
            except Empty:
                break
        return jobs, waiting

    def _answer(self, jobs: list[Job], waiting: list[Future[list[str]]]) -> None:
        report = self._intake.take(jobs) if jobs else Report()
        for commit in report.commits:
            self._on_commit(commit)
        for done, outcome in zip(waiting, report.outcomes, strict=True):
            if isinstance(outcome, Exception):
                done.set_exception(outcome)
            else:
                done.set_result(outcome)
