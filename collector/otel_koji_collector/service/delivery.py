"""Every delivery, in one process beside the collector, so that none takes time from ingest."""

import copy
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from otel_koji.errors import BadInput, Unavailable
from otel_koji.settings import Settings
from otel_koji.store import Store
from otel_koji.store.delivery.outbox import Outbox
from otel_koji.store.engines.opening import open_database
from otel_koji_collector.service import interpreter, metrics, throttled_log
from otel_koji_collector.service.child import Child, Died
from otel_koji_collector.service.destinations import Destination
from otel_koji_collector.service.exporter_loop import ExporterLoop, Progress
from otel_koji_collector.service.worker import SetUp

_POLL_SECONDS = 0.1
_RESTART_SECONDS = 2


class Deliveries:
    """Run the delivery process, and replace it if it dies. The queues are safe in the store."""

    def __init__(
        self, store: Store, destinations: Sequence[Destination], set_up: SetUp = ()
    ) -> None:
        """Register the destinations. Spans that are stored before this miss the queues."""
        self._names = [destination.name for destination in destinations]
        for destination in destinations:
            store.outbox(destination.name, takes_spans=destination.takes_spans)
        self._arguments = store.database.location, store.settings, list(destinations), set_up
        self._child: Child | None = None
        self._stopping, self._deadline = threading.Event(), 0.0
        self._thread = threading.Thread(target=self._supervise, name="deliveries", daemon=True)
        if destinations:
            self._thread.start()

    def stop(self, deadline: float) -> None:
        """Deliver until the deadline. The rest stays in the store for the next start."""
        self._deadline = deadline
        self._stopping.set()
        if self._names:
            self._thread.join(max(0, deadline - time.monotonic()))
        if child := self._child:
            child.process.kill()
            child.process.wait()

    def _supervise(self) -> None:
        while True:
            try:
                self._child = Child(_start, *self._arguments)
                self._follow(self._child)
                return
            except (Died, OSError) as error:
                if self._stopping.is_set():
                    return
                for name in self._names:
                    metrics.DELIVERY_ERRORS.labels(name).inc()
                throttled_log.warn("delivery is being started again", error)
            if self._child:
                with suppress(OSError):
                    self._child.stop(0)
            self._stopping.wait(_RESTART_SECONDS)

    def _follow(self, child: Child) -> None:
        child.wait_until_ready()
        counted = [Progress() for _ in self._names]
        while not self._stopping.wait(_POLL_SECONDS):
            reports = child.ask(None)
            for name, progress, before in zip(self._names, reports, counted, strict=True):
                _publish(name, progress, before)
            counted = reports
        child.ask(self._deadline - time.monotonic())


def _publish(name: str, progress: Progress, before: Progress) -> None:
    metrics.DELIVERED.labels(name).inc(progress.delivered - before.delivered)
    metrics.REFUSED.labels(name).inc(progress.refused - before.refused)
    metrics.DELIVERY_ERRORS.labels(name).inc(progress.errors - before.errors)
    if progress.backlog is not None:
        metrics.BACKLOG.labels(name).set(progress.backlog)
        metrics.SET_ASIDE.labels(name).set(progress.set_aside)


def _start(
    location: str, settings: Settings, destinations: list[Destination], set_up: SetUp
) -> Callable[[float | None], list[Progress]]:
    """Start the exporter loops in the child, which reports their progress and drains at the end."""
    for step in set_up:  # runs are derived here too, so by the same prices
        step()
    interpreter.tune()
    try:
        database = open_database(location, create=False)
        loops = [
            ExporterLoop(
                d.name, Outbox(database, settings, d.name, d.takes_spans), d.open(settings)
            )
            for d in destinations
        ]
    except (BadInput, Unavailable) as error:
        sys.exit(f"otel-koji: delivery cannot start: {error}")
    threading.Thread(target=interpreter.warm_up, args=(settings,), daemon=True).start()

    def answer(drain_seconds: float | None) -> list[Progress]:
        if drain_seconds is not None:
            deadline = time.monotonic() + drain_seconds
            for loop in loops:
                loop.begin_drain()
            for loop in loops:
                loop.wait(deadline)
        return [copy.copy(loop.progress) for loop in loops]

    return answer
