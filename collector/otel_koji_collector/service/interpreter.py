"""Settle Python for a process that ingests."""

import ctypes
import gc
import platform
import sys

from otel_koji import core
from otel_koji.settings import Settings
from otel_koji.spans.record import Span

_M_ARENA_MAX = -8


def tune() -> None:
    # Each SQLite call gives up the GIL; by default it would wait 5 ms to get it back from ingest.
    sys.setswitchinterval(0.0005)
    # Ingest makes millions of short-lived objects and no cycles.
    gc.set_threshold(50_000, 10, 10)
    # glibc gives each thread a heap of its own, and each keeps the most that it ever held, so
    # memory would creep up as threads meet ever larger batches. Under the GIL one heap is as fast.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def warm_up(settings: Settings) -> None:
    """Load the price and energy tables while waiting for the first request."""
    usage = {"gen_ai.request.model": "gpt-4o", "gen_ai.usage.output_tokens": 1}
    core.derive([Span("1" * 32, "1" * 16, "", "warm-up", 1, 2, usage)], settings)
    gc.freeze()
