"""The queries at a million runs, on this checkout and on the previous release, taking turns."""

import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks import history
from benchmarks.folders import scratch
from benchmarks.products import Koji, PreviousKoji
from benchmarks.queries import QUICK_RUNS, ROUTES, RUNS, placeholders, timed_get
from benchmarks.report import Cell, progress, table

REPEATS = 3


def run(quick: bool, runs: int | None = None) -> Iterator[str]:
    runs = runs or (QUICK_RUNS if quick else RUNS)
    stores = {Koji: history.filled_store(runs), PreviousKoji: previous_store(runs)}
    rows: list[list[Cell]] = []
    with scratch() as folder, ExitStack() as stack:
        collectors = [kind(folder / kind.__name__) for kind in stores]
        for collector, store in zip(collectors, stores.values(), strict=True):
            shutil.copyfile(store, collector.db)  # a collector must not change the kept store
            stack.enter_context(collector)
        values = [placeholders(collector) for collector in collectors]
        progress("queries, in turns")
        for label, path in ROUTES.items():
            asked = [(c, path.format(**v)) for c, v in zip(collectors, values, strict=True)]
            _, *readings = ([_cpu_ms(*each) for each in asked] for _ in range(REPEATS + 1))
            new, old = map(statistics.median, zip(*readings, strict=True))
            rows.append([label, new, old, new / old])
    sizes = " and ".join(f"{store.stat().st_size / 2**20:,.0f}" for store in stores.values())
    yield (
        f"{runs:,} runs in SQLite, stored by each release itself ({sizes} MiB), with no ingest. "
        f"The collector's CPU time: medians of {REPEATS} readings, after one untimed."
    )
    yield table(["Query", "This checkout, ms", f"{PreviousKoji.commit}, ms", "Ratio"], rows)


def _cpu_ms(collector: Koji, path: str) -> float:
    """Ask, and return the collector's CPU time. The scheduler's count is exact, unlike psutil's."""

    def nanoseconds() -> int:
        threads = Path(f"/proc/{collector.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads)

    before = nanoseconds()
    timed_get(collector.url + path)
    return (nanoseconds() - before) / 1e6


def previous_store(runs: int) -> Path:
    """Have the previous release fill a store with its own copy of `history`."""
    program = f"from benchmarks import history; print(history.filled_store({runs}))"
    filled = subprocess.check_output(
        [sys.executable, "-c", program],
        cwd=PreviousKoji.source(),
        env=os.environ | PreviousKoji.variables(),
        text=True,
    )
    return Path(filled.strip())
