"""What tracing shares across a process."""

import logging
import time
from collections.abc import Callable, Iterator

from opentelemetry.trace import TracerProvider

from otel_koji.errors import BadInput
from otel_koji.settings import Settings

logger = logging.getLogger("otel_koji")


class State:
    def __init__(self) -> None:
        self.provider: TracerProvider | None = None  # None: the global one
        self.settings: Settings | None = None  # those of the newest processor
        # Replaced by `otel_koji.testing`.
        self.clock: Callable[[], int] = time.time_ns
        self.run_keys: Iterator[str] | None = None
        self._failures: set[str] = set()

    def current_settings(self) -> Settings:
        try:
            return self.settings or Settings.load()
        except BadInput:
            self.log_failure("reading OTEL_KOJI_* variables")
            return Settings()

    def log_failure(self, action: str) -> None:
        """Log the exception being handled, once for each action; the application goes on."""
        if action not in self._failures:
            self._failures.add(action)
            logger.warning("tracing failed at %r and was skipped", action, exc_info=True)


state = State()
