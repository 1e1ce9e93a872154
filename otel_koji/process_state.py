"""The tracing state that the whole process shares."""

import logging
import time
from collections.abc import Callable, Iterator

from opentelemetry.trace import TracerProvider

from otel_koji.errors import BadInput
from otel_koji.settings import Settings

logger = logging.getLogger("otel_koji")


class State:
    """The tracer provider, settings and clock that otel-koji's tracing API uses."""

    def __init__(self) -> None:
        self.provider: TracerProvider | None = None  # None means the global provider
        self.settings: Settings | None = None  # the settings of the newest processor
        # `otel_koji.testing` replaces the clock and the run ids, so that tests are repeatable.
        self.clock: Callable[[], int] = time.time_ns
        self.run_keys: Iterator[str] | None = None
        self._failures: set[str] = set()

    def current_settings(self) -> Settings:
        """Return the newest processor's settings, else the environment's, else the defaults."""
        try:
            return self.settings or Settings.load()
        except BadInput:
            self.log_failure("reading OTEL_KOJI_* variables")
            return Settings()

    def log_failure(self, action: str) -> None:
        """Log the exception being handled, once for each action, so that tracing can go on."""
        if action not in self._failures:
            self._failures.add(action)
            logger.warning("tracing failed at %r and was skipped", action, exc_info=True)


state = State()
