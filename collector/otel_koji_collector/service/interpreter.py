"""Tune Python for a process that ingests."""

import ctypes
import gc
import platform
import sys
import threading
import time

from otel_koji import core
from otel_koji.settings import Settings
from otel_koji.spans.record import Span

_M_ARENA_MAX = -8
_TRIM_SECONDS = 10


def tune() -> None:
    # Each SQLite call gives up the GIL; by default it would wait 5 ms to get it back from ingest.
    sys.setswitchinterval(0.0005)
    # Ingest makes millions of short-lived objects and no cycles.
    gc.set_threshold(50_000, 10, 10)
    if platform.libc_ver()[0] == "glibc":
        threading.Thread(target=_trim_heap, args=(_one_heap(),), name="heap", daemon=True).start()


def _one_heap() -> ctypes.CDLL:
    """Make all threads share one glibc heap. Under the GIL that is as fast, and smaller."""
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_ARENA_MAX, 1)
    return libc


def _trim_heap(libc: ctypes.CDLL) -> None:
    """Give free memory back to the system now and then, since glibc would keep its peak."""
    while True:
        time.sleep(_TRIM_SECONDS)
        libc.malloc_trim(0)


def warm_up(settings: Settings) -> None:
    """Load the price and energy tables while waiting for the first request."""
    usage = {"gen_ai.request.model": "gpt-4o", "gen_ai.usage.output_tokens": 1}
    core.derive([Span("1" * 32, "1" * 16, "", "warm-up", 1, 2, usage)], settings)
    gc.freeze()
