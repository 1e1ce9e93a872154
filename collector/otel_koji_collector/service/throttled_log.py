"""Logging for things that may happen a thousand times a second."""

import logging
import time

from otel_koji_collector.terminal.text import printable

logger = logging.getLogger("otel_koji")

_EVERY_SECONDS = 30
_logged_at: dict[str, float] = {}


def warn(topic: str, detail: object) -> None:
    """Log at once, then at most twice a minute for each topic. The metrics count every one."""
    now = time.monotonic()
    if now - _logged_at.get(topic, -_EVERY_SECONDS) >= _EVERY_SECONDS:
        _logged_at[topic] = now
        logger.warning("%s: %s", topic, printable(str(detail)))
