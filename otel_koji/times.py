"""Format and parse timestamps. All output is ISO 8601 in UTC, with milliseconds and `Z`."""

import time
from datetime import UTC, datetime, timedelta
from functools import lru_cache

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def timestamp(ms: int) -> str:
    """Format Unix milliseconds as, for example, `2026-04-17T10:00:00.000Z`."""
    return f"{_second(ms // 1000)}.{ms % 1000:03}Z"


@lru_cache(maxsize=4096)
def _second(seconds: int) -> str:
    return (EPOCH + timedelta(seconds=seconds)).isoformat()[:19]


def parse_timestamp(text: str) -> int:
    """Parse ISO 8601 into Unix milliseconds. A time with no offset is UTC. Raises ValueError."""
    moment = datetime.fromisoformat(text.upper())  # RFC 3339 allows `t` and `z`
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(milliseconds=1)


def now_ms() -> int:
    return time.time_ns() // 1_000_000
