"""`make bench`: Markdown tables on standard output, progress on standard error."""

import argparse
import importlib
import os
import platform
import re
import signal
import sqlite3
import sys
import traceback
from pathlib import Path

import psutil

from benchmarks.folders import scratch
from benchmarks.products import Koji
from benchmarks.sending import warm_up
from benchmarks.workloads import WORKLOADS

SECTIONS = {
    "peers": "peers",
    "releases": "releases",
    "load": "load",
    "long-trace": "long_trace",
    "queries": "queries",
    "release-queries": "release_queries",
    "overhead": "overhead",
    "pii": "pii",
    "scan": "scan",
    "convert": "conversion",
    "crowd": "crowd",
    "savings": "savings",
    "changes": "changes",
    "changes-cost": "changes_cost",
    "migration": "migration",
    "soak": "soak",
}
_SIZED_BY_RUNS = ("queries", "release-queries", "changes-cost", "migration")
DEFAULT = [name for name in SECTIONS if name not in ("changes", "migration", "soak")]

# A developer's own settings must not steer a measurement, nor send its spans anywhere.
_FOREIGN = ("OTEL_", "OPENINFERENCE_", "PHOENIX_", "MLFLOW_")


def hardware() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Linux {platform.release()}, "
        f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}. "
        f"Load average at the start: {os.getloadavg()[0]:.1f}."
    )


def cache_bytecode() -> None:
    """An installed product has its bytecode. Compiling the price table alone peaks at 50 MiB."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with scratch() as folder, Koji(folder) as collector:
        warm_up(collector)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Measure otel-koji.")
    listed = f"any of {', '.join(SECTIONS)} (default: all but changes, migration and soak)"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=listed)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument(
        "--runs", type=int, metavar="N", help="runs stored for queries and migration"
    )
    parser.add_argument(
        "--workload", choices=WORKLOADS, help="only this one, in peers and releases"
    )
    brief = "in peers, only this checkout, the previous release and MLflow"
    parser.add_argument("--brief", action="store_true", help=brief)
    parser.add_argument("--mlflow", action="store_true", help="in releases, MLflow too")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; there are {', '.join(SECTIONS)}")
    if arguments.runs is not None and arguments.runs < 1:
        parser.error("--runs must be at least 1")
    if sys.platform != "linux":
        parser.error("the benchmarks read /proc, so they need Linux")
    for name in [name for name in os.environ if name.startswith(_FOREIGN)]:
        del os.environ[name]
    # As Ctrl-C does, so that the servers are stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    print(f"# Benchmarks\n\n{hardware()}\n", flush=True)
    if arguments.quick:
        print("Quick sizes: these figures show that each section runs, and no more.\n", flush=True)
    cache_bytecode()
    failed = False
    for name in arguments.sections or DEFAULT:
        print(f"## {name}\n", flush=True)
        options = {"runs": arguments.runs} if name in _SIZED_BY_RUNS else {}
        if name in ("peers", "releases") and arguments.workload:
            options = {"workloads": [WORKLOADS[arguments.workload]]}
        if name == "releases":
            options["mlflow"] = arguments.mlflow
        if name == "peers":
            options["brief"] = arguments.brief
        try:
            section = importlib.import_module(f"benchmarks.{SECTIONS[name]}")
            for block in section.run(arguments.quick, **options):
                print(f"{block}\n", flush=True)
        except Exception:
            traceback.print_exc()
            print("This section failed; the cause is on standard error.\n", flush=True)
            failed = True
        print(f"Load average at the end: {os.getloadavg()[0]:.1f}.\n", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
