"""The collector's background work on the store: sweeping and retention."""

import threading
import time
from collections.abc import Callable

from otel_koji.store import Store
from otel_koji.store.write.retention import forget_unused_destinations
from otel_koji_collector.service import metrics, throttled_log
from otel_koji_collector.service.retention import Retention

_SWEEP_SECONDS = 1
_CHECKPOINT_SECONDS = 0.25
_PRUNE_SECONDS = 60


class Upkeep:
    def __init__(self, store: Store, retention: Retention) -> None:
        self._store, self._retention = store, retention
        self._stopping = threading.Event()
        # A short age limit is checked more often than a long one.
        prune_seconds = max(1, min(_PRUNE_SECONDS, (retention.max_age_ms or 100_000) / 10_000))
        self._threads = [
            threading.Thread(target=self._repeat, args=job, name="upkeep", daemon=True)
            for job in (
                (store.sweep, _SWEEP_SECONDS),
                (self._prune, prune_seconds),
                (store.database.checkpoint, _CHECKPOINT_SECONDS),
            )
        ]
        for thread in self._threads:
            thread.start()

    def stop(self, deadline: float) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        _attempt(lambda: self._store.sweep(catch_up=True))

    def _repeat(self, job: Callable[[], None], seconds: float) -> None:
        while not self._stopping.wait(seconds):
            _attempt(job)

    def _prune(self) -> None:
        if self._retention == Retention():
            forget_unused_destinations(self._store.database)
        elif self._store.database.claim("retention"):
            metrics.RUNS_PRUNED.inc(self._retention.apply(self._store))


def _attempt(job: Callable[[], None]) -> None:
    try:
        job()
    except Exception as error:
        metrics.STORE_ERRORS.inc()
        throttled_log.warn("upkeep of the store will be tried again", error)
