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
from otel_koji_collector.service.feeder import Feeder, Tally
from otel_koji_collector.service.worker import SetUp

_POLL_SECONDS = 0.1
_RESTART_SECONDS = 2


class Deliveries:
    """The queues are in the store, so a process that dies loses nothing, and is replaced."""

    def __init__(
        self, store: Store, destinations: Sequence[Destination], set_up: SetUp = ()
    ) -> None:
        """Make this before the first request, so that no span is stored without being queued."""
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
        """Whatever is not delivered by then stays in the store for the next start."""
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
        counted = [Tally() for _ in self._names]
        while not self._stopping.wait(_POLL_SECONDS):
            tallies = child.ask(None)
            for name, tally, before in zip(self._names, tallies, counted, strict=True):
                _publish(name, tally, before)
            counted = tallies
        child.ask(self._deadline - time.monotonic())


def _publish(name: str, tally: Tally, before: Tally) -> None:
    metrics.DELIVERED.labels(name).inc(tally.delivered - before.delivered)
    metrics.REFUSED.labels(name).inc(tally.refused - before.refused)
    metrics.DELIVERY_ERRORS.labels(name).inc(tally.errors - before.errors)
    if tally.backlog is not None:
        metrics.BACKLOG.labels(name).set(tally.backlog)
        metrics.SET_ASIDE.labels(name).set(tally.set_aside)


def _start(
    location: str, settings: Settings, destinations: list[Destination], set_up: SetUp
) -> Callable[[float | None], list[Tally]]:
    """In the child. It is asked for its tallies, and at the end given some seconds to drain."""
    for step in set_up:  # runs are derived here too, so by the same prices
        step()
    interpreter.tune()
    try:
        database = open_database(location, create=False)
        feeders = [
            Feeder(d.name, Outbox(database, settings, d.name, d.takes_spans), d.open(settings))
            for d in destinations
        ]
    except (BadInput, Unavailable) as error:
        sys.exit(f"otel-koji: delivery cannot start: {error}")
    threading.Thread(target=interpreter.warm_up, args=(settings,), daemon=True).start()

    def answer(drain_seconds: float | None) -> list[Tally]:
        if drain_seconds is not None:
            deadline = time.monotonic() + drain_seconds
            for feeder in feeders:
                feeder.begin_drain()
            for feeder in feeders:
                feeder.wait(deadline)
        return [copy.copy(feeder.tally) for feeder in feeders]

    return answer
