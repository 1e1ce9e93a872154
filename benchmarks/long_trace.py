"""What one trace of 100,000 spans does to other senders, and to the collector's memory."""

import statistics
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from benchmarks.folders import scratch
from benchmarks.load import one_run
from benchmarks.otlp_load import SPANS_PER_REQUEST, Request, build_requests
from benchmarks.products import Koji, PreviousKoji, cpu_seconds, wait_until
from benchmarks.report import Cell, progress, table
from benchmarks.sending import send, warm_up

SPANS, QUICK_SPANS = 100_000, 2_000
_PAUSE_SECONDS = 0.1
_DISTINCT_TRACES = 2_000  # enough for the other sender for minutes; after that it repeats them
# A long trace's rows are derived in the background. The wait ends when the collector is this idle.
_IDLE_SHARE, _IDLE_SECONDS = 0.25, 5


def run(quick: bool) -> Iterator[str]:
    progress("building the long trace")
    *children, root = one_run(QUICK_SPANS if quick else SPANS, root_first=False)
    others = build_requests(_DISTINCT_TRACES, seed=7, spans_per_request=12)
    orders = {"last": _batched([*children, root]), "first": _batched([root, *children])}
    rows: list[list[Cell]] = []
    for place, requests in orders.items():
        for name, kind in (("this checkout", Koji), (PreviousKoji.commit, PreviousKoji)):
            progress(f"a long trace, root {place}: {name}")
            with scratch() as folder, kind(folder) as collector:
                rows.append([name, place, *measure(collector, requests, others)])
    yield (
        f"One trace of {len(children) + 1:,} spans of the pipelines' shape. Meanwhile another "
        f"sender posts a small trace every {_PAUSE_SECONDS} s; its waits include any retries."
    )
    waits = ["Other sender: median wait, ms", "Longest", "Most CPU ms within a wait"]
    yield table(["", "Root comes", *waits, "Peak MiB", "CPU s", "Spans in the run's row"], rows)


def measure(collector: Koji, requests: Sequence[Request], others: Sequence[Request]) -> list[Cell]:
    warm_up(collector)
    waits: list[float] = []
    busy: list[float] = []  # the collector's CPU time in each wait, which other load hardly changes
    finished = threading.Event()

    def send_others() -> None:
        for number in count():
            cpu, began = cpu_seconds(collector.process.pid), time.perf_counter()
            send(collector, [others[number % len(others)]])
            waits.append((time.perf_counter() - began) * 1000)
            busy.append((cpu_seconds(collector.process.pid) - cpu) * 1000)
            if finished.wait(_PAUSE_SECONDS):
                return

    def longest_run() -> int:
        return collector.ask("SELECT max(span_count) FROM silver_traces")

    before = cpu_seconds(collector.process.pid)
    with ThreadPoolExecutor(1) as pool:
        beside = pool.submit(send_others)
        try:
            send(collector, requests)
            wait_until(lambda: _is_idle(collector) and longest_run() > 12, "the long run's row")
        finally:
            finished.set()
        beside.result()
    used = cpu_seconds(collector.process.pid) - before
    return [
        statistics.median(waits),
        max(waits),
        max(busy),
        collector.memory_mib(),
        used,
        longest_run(),
    ]


def _is_idle(collector: Koji) -> bool:
    """Whether no trace is waiting to be derived, and the collector has little to do."""
    before = cpu_seconds(collector.process.pid)
    time.sleep(_IDLE_SECONDS)
    is_quiet = cpu_seconds(collector.process.pid) - before < _IDLE_SHARE * _IDLE_SECONDS
    return is_quiet and not collector.ask("SELECT count(*) FROM koji_traces WHERE due_ms > 0")


def _batched(requests: Sequence[Request]) -> list[Request]:
    """Join requests of one span. Concatenated protobuf messages are one message."""
    size = SPANS_PER_REQUEST
    batches = (requests[start : start + size] for start in range(0, len(requests), size))
    return [Request(b"".join(each.body for each in batch), len(batch)) for batch in batches]
