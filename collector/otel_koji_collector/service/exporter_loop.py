"""Send one destination's queue from the store, at least once, on a thread of its own."""

import threading
import time
from dataclasses import dataclass

from otel_koji.errors import Unavailable
from otel_koji.sinks.base import Backoff, Throttled
from otel_koji.store.delivery.outbox import Outbox
from otel_koji_collector.service import throttled_log
from otel_koji_collector.service.destinations import Sender

_POLL_SECONDS = 0.05
_IDLE_POLL_SECONDS = 0.2
_REPORT_SECONDS = 5
_REGISTER_SECONDS = 3600
_MAX_TRACES = 256


@dataclass
class Progress:
    """What a loop has done, for the metrics. The first three counts only grow."""

    delivered: int = 0
    refused: int = 0
    errors: int = 0
    backlog: int | None = None
    set_aside: int = 0


class ExporterLoop:
    def __init__(self, name: str, outbox: Outbox, sender: Sender) -> None:
        self._name, self._outbox, self._sender = name, outbox, sender
        self.progress = Progress()
        self._limit = _MAX_TRACES
        self._backoff = Backoff()
        self._stopping = threading.Event()
        self._reported_at, self._registered_at = -float(_REPORT_SECONDS), time.monotonic()
        self._sent_at = self._throttled_until = 0.0
        self._thread = threading.Thread(target=self._work, name="delivery", daemon=True)
        self._thread.start()

    def begin_drain(self) -> None:
        self._stopping.set()

    def wait(self, deadline: float) -> None:
        """Wait for the loop to end. What it has not sent stays in the store for the next start."""
        self._thread.join(max(0, deadline - time.monotonic()))

    def _work(self) -> None:
        while True:
            last_round = self._stopping.is_set()
            try:
                self._report()
                pause = 0.0 if self._deliver(early=last_round) else self._poll_seconds()
            except Exception as error:
                self.progress.errors += 1
                cause = error if isinstance(error, Unavailable) else repr(error)
                throttled_log.warn(f"{self._name} will be tried again", cause)
                pause = self._backoff.next_pause()
            if last_round and pause:
                self._sender.close()
                return
            self._stopping.wait(pause)

    def _poll_seconds(self) -> float:
        return _POLL_SECONDS if time.monotonic() - self._sent_at < 1 else _IDLE_POLL_SECONDS

    def _deliver(self, early: bool) -> bool:
        """Send one batch; False if there was nothing to send."""
        if time.monotonic() < self._throttled_until or not self._outbox.claim():
            return False
        if not (batches := self._outbox.take(self._limit, early=early)):
            return False
        try:
            sent = self._sender.send(batches)
        except Exception as error:
            if isinstance(error, Throttled):
                self._throttled_until = time.monotonic() + error.seconds
            # The cause may be one trace. Send these to the back and start small, so that a trace
            # that always fails ends up alone and the rest get through.
            self._limit = 1
            self._outbox.postpone(batches, 1)
            raise
        self._outbox.confirm(batches, sent.set_aside)
        self.progress.delivered += sent.delivered
        self.progress.refused += sent.refused
        if sent.set_aside:
            cause = f"{sent.set_aside[0][1]}; `otel-koji resend` queues it again"
            throttled_log.warn(f"{self._name} refused data, which is set aside", cause)
            self._reported_at -= _REPORT_SECONDS
        self._limit = min(self._limit * 4, _MAX_TRACES)
        self._backoff.reset()
        self._sent_at = time.monotonic()
        return True

    def _report(self) -> None:
        now = time.monotonic()
        if now - self._registered_at >= _REGISTER_SECONDS:
            self._outbox.register()
            self._registered_at = now
        if now - self._reported_at >= _REPORT_SECONDS:
            self.progress.backlog, self.progress.set_aside = self._outbox.backlog()
            self._reported_at = now
