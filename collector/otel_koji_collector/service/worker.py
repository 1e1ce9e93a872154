"""`--workers`: a request processor in a process of its own, which is replaced if it dies."""

import logging
import sys
import time
from collections.abc import Callable, Sequence

from otel_koji.errors import BadInput, Unavailable
from otel_koji.settings import Settings
from otel_koji.store import Store
from otel_koji.store.engines.opening import open_database
from otel_koji_collector.service import interpreter
from otel_koji_collector.service.child import Child, Died
from otel_koji_collector.service.request_processor import Job, Report, RequestProcessor

_STUCK_SECONDS = 120
_RESTART_SECONDS = 1  # at most one start in this time
_STOP_SECONDS = 5

SetUp = Sequence[Callable[[], None]]  # what every process that derives runs must call first


class Worker:
    """A worker process. Only `is_ready` and `end_if_stuck` may be used from another thread.

    It holds no state: a request that was under way when it died is refused, and sent again.
    """

    def __init__(
        self, store: Store, max_request_bytes: int, set_up: SetUp, on_death: Callable[[str], None]
    ) -> None:
        self._store, self._on_death = store, on_death
        location, idle_seconds = store.database.location, store.idle_seconds
        self._arguments = location, store.settings, idle_seconds, max_request_bytes, set_up
        self._child: Child | None = None
        self._started_at = -float(_RESTART_SECONDS)
        self._asked_at: float | None = None
        self.is_ready = False

    def tend(self) -> None:
        """Start the process, or another in place of one that has died."""
        if self._child and (status := self._child.process.poll()) is not None:
            self._lose(f"process {self._child.process.pid} ended with {status}")
        if self._child is None:
            time.sleep(max(0, self._started_at + _RESTART_SECONDS - time.monotonic()))
            self._started_at = time.monotonic()
            try:
                self._child = Child(_start, *self._arguments)
                self._child.wait_until_ready()
                self.is_ready = True
            except Exception as error:  # the queue's thread must live to try again
                self._lose(str(error))

    def take(self, jobs: list[Job]) -> Report:
        if self._child is not None:
            self._asked_at = time.monotonic()
            try:
                with self._store.receiving():
                    report: Report = self._child.ask(jobs)
                return report
            except Died as error:
                self._lose(str(error))
            finally:
                self._asked_at = None
        return Report([Unavailable("a worker of the collector is being replaced") for _ in jobs])

    def end_if_stuck(self) -> None:
        child, asked_at = self._child, self._asked_at
        if child and asked_at is not None and time.monotonic() - asked_at > _STUCK_SECONDS:
            child.process.kill()

    def stop(self) -> None:
        if self._child is not None:
            self._child.stop(_STOP_SECONDS)

    def _lose(self, cause: str) -> None:
        self.is_ready = False
        self.stop()
        self._child = None
        self._on_death(cause)


def _start(
    location: str, settings: Settings, idle_seconds: float, max_request_bytes: int, set_up: SetUp
) -> Callable[[list[Job]], Report]:
    try:
        # The parent has migrated the store, and a database that is down is no reason not to start.
        store = Store(open_database(location, create=False), settings, idle_seconds)
    except (BadInput, Unavailable) as error:
        logging.getLogger("otel_koji").error("%s", error)
        sys.exit(1)
    for step in set_up:
        step()
    interpreter.tune()
    interpreter.warm_up(settings)
    return RequestProcessor(store, max_request_bytes).take
