"""The collector's background work on the store: sweeping, retention and catching up."""

import logging
import threading
import time
from collections.abc import Callable

from otel_koji.store import Store
from otel_koji.store.write import recount
from otel_koji.store.write.retention import forget_unused_destinations
from otel_koji_collector.service import metrics, throttled_log
from otel_koji_collector.service.retention import Retention

logger = logging.getLogger("otel_koji")

_SWEEP_SECONDS = 1
_REST_FACTOR, _MAX_REST_SECONDS = 19, 30
_CHECKPOINT_SECONDS = 1
_PRUNE_SECONDS = 60
_UPGRADE_SECONDS, _UPGRADE_RETRY_SECONDS = 1, 15
# During a rolling upgrade, collectors of the earlier release go on writing.
_UPGRADE_AGAIN_SECONDS = 3600


class Upkeep:
    def __init__(self, store: Store, retention: Retention, resend: bool = False) -> None:
        self._store, self._retention, self._resend = store, retention, resend
        self._upgrade_at = self._derive_at = 0.0
        self._stopping = threading.Event()
        # A short age limit is checked more often than a long one.
        prune_seconds = max(1, min(_PRUNE_SECONDS, (retention.max_age_ms or 100_000) / 10_000))
        self._threads = [
            threading.Thread(target=self._repeat, args=job, name="upkeep", daemon=True)
            for job in (
                (self._sweep, _SWEEP_SECONDS),
                (self._prune, prune_seconds),
                (self._upgrade, _UPGRADE_SECONDS),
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

    def _sweep(self) -> None:
        """Derive due traces, in at most a twentieth of the time, and update the sums."""
        if (began := time.monotonic()) >= self._derive_at:
            self._store.derive_due()
            ended = time.monotonic()
            self._derive_at = ended + min((ended - began) * _REST_FACTOR, _MAX_REST_SECONDS)
        self._store.roll_up()

    def _upgrade(self) -> None:
        """Derive again the rows that an earlier release made, in at most half of the time."""
        if time.monotonic() < self._upgrade_at:
            return
        # In case this fails, or another collector is at it.
        self._upgrade_at = time.monotonic() + _UPGRADE_RETRY_SECONDS
        metrics.OUTDATED_TRACES.set(left := self._store.count_outdated())
        for _ in recount.repair(self._store.database, resume=True):
            if self._stopping.is_set():
                return
        if left:
            if not self._store.database.claim("upgrade"):
                return
            logger.warning("deriving the rows of %d traces again in the background", left)
            began = time.monotonic()
            for done in self._store.upgrade_rows(send=self._resend):
                metrics.OUTDATED_TRACES.set(left := max(0, left - done))
                if self._stopping.wait(min(time.monotonic() - began, 1)):
                    return
                began = time.monotonic()
            metrics.OUTDATED_TRACES.set(0)
            logger.warning("every trace's rows are now this release's")
        self._upgrade_at = time.monotonic() + _UPGRADE_AGAIN_SECONDS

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
