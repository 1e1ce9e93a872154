"""Feed each destination from the store, at least once, on a thread of its own."""

import threading
import time
from collections.abc import Sequence
from typing import Protocol

from otel_koji.errors import BadInput, Unavailable
from otel_koji.settings import Settings
from otel_koji.sinks import open_sink
from otel_koji.sinks.base import Backoff, Sink, SpanSink, write_around_refusals
from otel_koji.sinks.capture import open_capture
from otel_koji.store import Store
from otel_koji.store.delivery.outbox import Parcel
from otel_koji.urls import SinkUrl
from otel_koji_collector.service import metrics, throttled_log
from otel_koji_collector.service.forward import Forwarder

_POLL_SECONDS = 0.2
_REPORT_SECONDS = 5
_REGISTER_SECONDS = 3600
_MAX_TRACES = 256


class Destination(Protocol):
    name: str  # free of secrets, and the same after a restart

    def send(self, parcels: Sequence[Parcel]) -> list[tuple[Parcel, str]]:
        """Return those refused for good, with reasons; raise `Unavailable` to have all again."""

    def close(self) -> None: ...


class SinkDestination:
    def __init__(self, name: str, sink: Sink | SpanSink) -> None:
        self.name, self.sink = name, sink

    def send(self, parcels: Sequence[Parcel]) -> list[tuple[Parcel, str]]:
        if isinstance(self.sink, SpanSink):
            for caller in {parcel.caller for parcel in parcels}:
                spans = [span for p in parcels if p.caller == caller for span in p.spans]
                self.sink.write_spans(spans, caller)
                metrics.DELIVERED.labels(self.name).inc(len(spans))
            return []
        owners = {run: parcel for parcel in parcels for run in parcel.runs}
        refused = write_around_refusals(self.sink.write, list(owners)) if owners else []
        metrics.DELIVERED.labels(self.name).inc(len(owners) - len(refused))
        metrics.REFUSED.labels(self.name).inc(len(refused))
        return [(owners[run].only(run.root_id), reason) for run, reason in refused]

    def close(self) -> None:
        self.sink.close()


def open_destinations(
    forwards: Sequence[str], sinks: Sequence[str], settings: Settings
) -> list[Destination]:
    """Check every URL. Nothing connects yet."""
    destinations: list[Destination] = [Forwarder(address) for address in forwards]
    destinations += [
        SinkDestination(f"sink {SinkUrl(url).identity}", open_sink(url, settings)) for url in sinks
    ]
    if settings.capture:
        name = f"capture {SinkUrl(settings.capture).identity}"
        destinations.append(SinkDestination(name, open_capture(settings.capture)))
    names = [destination.name for destination in destinations]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise BadInput(f"{twice} is given twice")
    return destinations


class Delivery:
    def __init__(self, store: Store, destination: Destination) -> None:
        self._destination, self._name = destination, destination.name
        wants_runs = isinstance(destination, SinkDestination) and not isinstance(
            destination.sink, SpanSink
        )
        self._outbox = store.outbox(self._name, takes_spans=not wants_runs)
        self._limit = _MAX_TRACES
        self._backoff = Backoff()
        self._stopping = threading.Event()
        self._reported_at, self._registered_at = 0.0, time.monotonic()
        self._thread = threading.Thread(target=self._work, name="delivery", daemon=True)
        self._thread.start()

    def begin_drain(self) -> None:
        self._stopping.set()

    def wait(self, deadline: float) -> None:
        """Whatever is not delivered by then stays in the store for the next start."""
        self._thread.join(max(0, deadline - time.monotonic()))

    def _work(self) -> None:
        while True:
            last_round = self._stopping.is_set()
            try:
                self._report()
                pause = 0.0 if self._deliver(early=last_round) else _POLL_SECONDS
            except Exception as error:
                metrics.DELIVERY_ERRORS.labels(self._name).inc()
                cause = error if isinstance(error, Unavailable) else repr(error)
                throttled_log.warn(f"{self._name} will be tried again", cause)
                pause = self._backoff.next_pause()
            if last_round and pause:
                self._destination.close()
                return
            self._stopping.wait(pause)

    def _deliver(self, early: bool) -> bool:
        """Send one batch; False if there was nothing to send."""
        parcels = self._outbox.take(self._limit, early=early) if self._outbox.claim() else []
        if not parcels:
            return False
        try:
            refused = self._destination.send(parcels)
        except Exception:
            # The cause may be one trace. Send these to the back and start small, so that a trace
            # that always fails ends up alone and the rest get through.
            self._limit = 1
            self._outbox.postpone(parcels, 1)
            raise
        if refused:
            throttled_log.warn(f"{self._name} refused data, which is set aside", refused[0][1])
        self._outbox.settle(parcels, refused)
        self._limit = min(self._limit * 4, _MAX_TRACES)
        self._backoff.reset()
        return True

    def _report(self) -> None:
        now = time.monotonic()
        if now - self._registered_at >= _REGISTER_SECONDS:
            self._outbox.register()
            self._registered_at = now
        if now - self._reported_at >= _REPORT_SECONDS:
            waiting, set_aside = self._outbox.backlog()
            metrics.BACKLOG.labels(self._name).set(waiting)
            metrics.SET_ASIDE.labels(self._name).set(set_aside)
            self._reported_at = now
