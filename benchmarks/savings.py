"""`otel-koji savings` on stored runs of the agent workload, and ingest while it is worked out."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import urllib3
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks import agent_load
from benchmarks.folders import scratch
from benchmarks.otlp_load import Request
from benchmarks.products import Koji
from benchmarks.report import Cell, at_most, progress, table
from benchmarks.sending import ingest, warm_up

RUNS, QUICK_RUNS = 1000, 40
TARGET_SECONDS, TARGET_MIB = 10, 300
_SYSTEM_PROMPT = "llm.input_messages.0.message.content"
# A child inherits its parent's peak in `ru_maxrss`, so the command reports its own from /proc.
_COMMAND = (
    "import sys; from otel_koji_collector.cli import main; status = main(sys.argv[1:]);"
    "print(open('/proc/self/status').read(), file=sys.stderr); sys.exit(status)"
)


def run(quick: bool) -> Iterator[str]:
    runs = QUICK_RUNS if quick else RUNS
    rows: list[list[Cell]] = []
    for name, change in (("agents", list), ("agents, a timestamp in each call", with_timestamps)):
        progress(f"savings: {name}")
        requests = change(agent_load.build_requests(runs))
        megabytes = sum(len(request.body) for request in requests) / 1e6
        with scratch() as folder:
            with Koji(folder) as collector:
                warm_up(collector)
                ingest([collector], requests)
            del requests
            for count in (runs // 4, runs // 2, runs):
                seconds, cpu, mib, items = timed_command(Path(collector.db), count)
                is_judged = count == RUNS
                rows.append(
                    [
                        *(name, count, items, cpu, 1000 * cpu / (megabytes * count / runs)),
                        at_most(seconds, TARGET_SECONDS) if is_judged else seconds,
                        at_most(mib, TARGET_MIB) if is_judged else mib,
                    ]
                )
            if change is list:
                beside_ingest = _beside_ingest(collector, runs)
    columns = "Workload", "Runs", "Items", "CPU, s", "CPU, ms a MB", "Seconds", "Peak RSS, MiB"
    yield table(columns, rows)
    yield beside_ingest


def with_timestamps(requests: Sequence[Request]) -> list[Request]:
    """Make each call's system prompt a new text, which is the most work for the analysis."""
    changed = []
    for request in requests:
        message = ExportTraceServiceRequest.FromString(request.body)
        for span in message.resource_spans[0].scope_spans[0].spans:
            for value in (each.value for each in span.attributes if each.key == _SYSTEM_PROMPT):
                value.string_value = f"Now: {span.start_time_unix_nano}. {value.string_value}"
        changed.append(Request(message.SerializeToString(), request.spans))
    return changed


def timed_command(db: Path, runs: int) -> tuple[float, float, float, int]:
    """Return the command's seconds, CPU seconds, peak MiB and number of items."""
    words = "savings", "--db", str(db), "--agent", "agent-load", "--limit", str(runs), "--json"
    before, started = os.times(), time.perf_counter()
    done = subprocess.run([sys.executable, "-c", _COMMAND, *words], capture_output=True, check=True)
    seconds, cpu = time.perf_counter() - started, sum(os.times()[2:4]) - sum(before[2:4])
    report = json.loads(done.stdout)
    if report["runs"] != runs:
        raise RuntimeError(f"savings read {report['runs']} runs of {runs}")
    peak_kib = int(done.stderr.partition(b"VmHWM:")[2].split()[0])
    return seconds, cpu, peak_kib / 1024, len(report["items"])


def _beside_ingest(collector: Koji, runs: int) -> str:
    """Ingest more runs, alone and then while the same collector works on `GET /v1/savings`."""
    batches = [agent_load.build_requests(runs // 5, seed=seed) for seed in (1, 2)]
    stop, answers = threading.Event(), []

    def ask() -> None:
        while not stop.is_set():
            # Another limit each time, so that no answer comes from memory.
            url = f"{collector.url}/v1/savings?limit={runs - len(answers) % (runs // 2)}"
            answers.append(urllib3.request("GET", url, timeout=600).status)

    with collector:
        warm_up(collector, number=1)
        alone = ingest([collector], batches[0])
        asker = threading.Thread(target=ask)
        asker.start()
        try:
            beside = ingest([collector], batches[1])
        finally:
            stop.set()
            asker.join()
        peak = collector.memory_mib()
    if set(answers) != {200}:
        raise RuntimeError(f"GET /v1/savings answered {answers}")
    columns = "Ingest alone, spans/s", "While savings are worked out", "Ratio", "Peak RSS, MiB"
    return table(columns, [[alone.rate, beside.rate, beside.rate / alone.rate, peak]])
