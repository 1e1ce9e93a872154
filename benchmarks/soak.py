"""Steady load with retention, a forward target and API reads: memory must stay flat."""

import itertools
import statistics
import time
from collections.abc import Iterator
from contextlib import suppress

from benchmarks.folders import scratch
from benchmarks.forward_target import forward_target
from benchmarks.products import Koji, wait_until
from benchmarks.queries import timed_get
from benchmarks.report import Cell, at_least, at_most, progress, table
from benchmarks.stream import streaming

SECONDS, QUICK_SECONDS = 1200, 20
SPANS_A_SECOND, QUICK_SPANS_A_SECOND = 2000, 500
# The workload's traces are 30 to 90 seconds old when they are sent.
MAX_AGE, QUICK_MAX_AGE = "3m", "80s"
FLAT = 1.1

_PERIODS = 10
_READS = (
    "/v1/traces",
    "/v1/stats?by=stage",
    "/v1/traces?agent_id=agent-3",
    "/v1/stats",
    "/metrics",
)
_READ_SECONDS = 0.25


def run(quick: bool) -> Iterator[str]:
    seconds, rate, max_age = (
        (QUICK_SECONDS, QUICK_SPANS_A_SECOND, QUICK_MAX_AGE)
        if quick
        else (SECONDS, SPANS_A_SECOND, MAX_AGE)
    )
    rows: list[list[Cell]] = []
    medians = []
    with (
        scratch() as folder,
        forward_target() as target,
        Koji(folder, flags=("--forward", target.url, "--max-age", max_age)) as collector,
    ):
        with streaming(collector.url, seconds + 300, rate) as acknowledged:
            started = time.monotonic()
            for period in range(1, _PERIODS + 1):
                end = seconds * period // _PERIODS
                sizes, slowest = _watch(collector, started + end)
                medians.append(statistics.median(sizes))
                held = collector.queryable_spans(), collector.disk_bytes() / 2**20
                rows.append([end, acknowledged(), *held, medians[-1], max(sizes), slowest])
                progress(f"soak: {end} of {seconds} s, {medians[-1]:.0f} MiB")
        sent = acknowledged()
        with suppress(TimeoutError):  # a shortfall shows in the verdict
            wait_until(lambda: target.spans >= sent, "forwarding", 60)
        peaks = collector.sizes_mib()
    yield f"{rate:,} spans/s offered for {seconds} s, with `--max-age {max_age}` and `--forward`."
    header = [
        "Until, s",
        "Spans sent",
        "Spans held",
        "Store, MiB",
        "RSS median, MiB",
        "RSS highest",
    ]
    yield table([*header, "Slowest read, ms"], rows)
    # By the third period, retention has begun and the caches are full.
    verdicts = [
        ["RSS in the last period against the third", at_most(medians[-1] / medians[2], FLAT, "x")],
        ["Peak RSS of the largest process, MiB", at_most(max(peaks), 200)],
        ["Peak RSS of all processes together, MiB", sum(peaks)],
        ["Spans forwarded", at_least(target.spans, sent)],
    ]
    yield table(["", "Target"], verdicts)


def _watch(collector: Koji, until: float) -> tuple[list[float], float]:
    """Read the API and sample RSS. Returns the samples, and the slowest read's milliseconds."""
    sizes: list[float] = []
    slowest, paths = 0.0, itertools.cycle(_READS)
    while not sizes or time.monotonic() < until:
        slowest = max(slowest, timed_get(collector.url + next(paths))[0])
        sizes.append(collector.memory_mib("VmRSS"))
        time.sleep(_READ_SECONDS)
    return sizes, slowest
