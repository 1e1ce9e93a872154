"""The one timestamp format: UTC, milliseconds, `Z`."""

import time
from datetime import UTC, datetime, timedelta
from functools import lru_cache

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def timestamp(ms: int) -> str:
    return f"{_second(ms // 1000)}.{ms % 1000:03}Z"


@lru_cache(maxsize=4096)
def _second(seconds: int) -> str:
    return (EPOCH + timedelta(seconds=seconds)).isoformat()[:19]


def parse_timestamp(text: str) -> int:
    """ISO 8601 to milliseconds; a time without an offset is UTC. Raises ValueError."""
    moment = datetime.fromisoformat(text.upper())  # RFC 3339 allows `t` and `z`
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(milliseconds=1)


def now_ms() -> int:
    return time.time_ns() // 1_000_000
