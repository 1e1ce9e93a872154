"""This checkout beside the previous release, in CPU time.

Both collectors run at once and get each request in turn, so whatever else the machine does slows
them alike. That makes this the section to run after a change, even on a busy machine.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from benchmarks.folders import scratch
from benchmarks.otlp_load import Request
from benchmarks.products import Koji, PreviousKoji, cpu_seconds, wait_until
from benchmarks.report import Cell, progress, table
from benchmarks.sending import send, warm_up
from benchmarks.workloads import AGENTS, PIPELINES, SERVICE, Workload, spans_in_runs

TRACES = {PIPELINES: 1_500, AGENTS: 200, SERVICE: 4_000}
QUICK_DIVISOR = 10
# Statistics and the search index are updated once a second, and that work belongs to ingest.
_MAINTENANCE_SECONDS = 2


def run(quick: bool, workloads: Sequence[Workload] = tuple(TRACES)) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for workload in workloads:
        traces = TRACES[workload] // (QUICK_DIVISOR if quick else 1)
        progress(f"{workload.name}, beside {PreviousKoji.commit}")
        rows.append([workload.name, *_in_turns(workload.build(traces))])
    yield f"Each pair is this checkout, then {PreviousKoji.commit}."
    header = ["Workload", "Spans", "CPU µs a span", "", "Times as fast", "Disk bytes a span", ""]
    yield table([*header, "Peak MiB", ""], rows)


def _in_turns(requests: Sequence[Request]) -> list[Cell]:
    spans, in_runs = sum(request.spans for request in requests), spans_in_runs(requests)
    with scratch() as folder, ExitStack() as stack:
        both = [stack.enter_context(kind(folder / kind.__name__)) for kind in (Koji, PreviousKoji)]
        for collector in both:
            warm_up(collector)
        before = [
            (each.queryable_spans(), cpu_seconds(each.process.pid), each.disk_bytes())
            for each in both
        ]
        for request in requests:
            for collector in both:
                send(collector, [request])
        for collector, (count, _, _) in zip(both, before, strict=True):
            wait_until(lambda c=collector, n=count: c.queryable_spans() >= n + in_runs, "the runs")
        time.sleep(_MAINTENANCE_SECONDS)
        cpu, disk = [], []
        for collector, (_, seconds, size) in zip(both, before, strict=True):
            cpu.append((cpu_seconds(collector.process.pid) - seconds) / spans * 1e6)
            disk.append((collector.disk_bytes() - size) / spans)
        return [spans, *cpu, cpu[1] / cpu[0], *disk, *(each.memory_mib() for each in both)]
