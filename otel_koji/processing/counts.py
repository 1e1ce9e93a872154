"""Counts of what was written and what went wrong."""

import logging
import threading
import time

logger = logging.getLogger("otel_koji")

_LOG_EVERY_SECONDS = 30
_LOSSES = ("spans_dropped", "runs_dropped")


class Counts:
    """Counters. Each kind of error is also logged: at once, then at most twice a minute."""

    def __init__(self) -> None:
        # Re-entrant: the garbage collector can end a span while this thread is counting.
        self._lock = threading.RLock()
        names = ("runs_written", "spans_written", "runs_cut", "errors", *_LOSSES)
        self._counts = dict.fromkeys(names, 0)
        self._logged_at: dict[tuple[str, str], float] = {}

    def add(self, name: str, number: int = 1) -> None:
        with self._lock:
            self._counts[name] += number

    def trouble(self, name: str, cause: str, number: int = 1, detail: object = "") -> None:
        self.add(name, number)
        now = time.monotonic()
        if now - self._logged_at.get((name, cause), -_LOG_EVERY_SECONDS) >= _LOG_EVERY_SECONDS:
            self._logged_at[name, cause] = now
            explained = f"{cause}: {detail}" if detail else cause
            logger.warning("%s (%s: %d so far)", explained, name, self._counts[name])

    def snapshot(self) -> dict[str, int]:
        return dict(self._counts)

    @property
    def losses(self) -> int:
        return sum(self._counts[name] for name in _LOSSES)
