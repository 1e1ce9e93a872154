"""This checkout beside the previous release, and on request MLflow, in CPU time.

The servers all run at once and get their requests in turn, so whatever else the machine does slows
them alike. That makes this the section to run after a change, even on a busy machine.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from benchmarks import installs
from benchmarks.folders import KEPT, scratch
from benchmarks.otlp_load import Request
from benchmarks.products import Koji, MLflow, PreviousKoji, Product, cpu_seconds, wait_until
from benchmarks.report import Cell, progress, table
from benchmarks.sending import send, warm_up
from benchmarks.workloads import AGENTS, PIPELINES, SERVICE, Workload, spans_in_runs

TRACES = {PIPELINES: 3_000, AGENTS: 400, SERVICE: 6_000}
QUICK_DIVISOR = 10
_MLFLOW_DIVISOR = 6  # it gets fewer traces, so that it works for about as long
# Statistics and the search index are updated once a second, and that work belongs to ingest.
_MAINTENANCE_SECONDS = 3


def run(
    quick: bool, workloads: Sequence[Workload] = tuple(TRACES), mlflow: bool = False
) -> Iterator[str]:
    if mlflow:
        installs.install(MLflow.name)
    rows: list[list[Cell]] = []
    for workload in workloads:
        progress(f"{workload.name}, in turns")
        traces = TRACES[workload] // (QUICK_DIVISOR if quick else 1)
        requests = workload.build(traces)
        with scratch() as folder:
            entrants: dict[str, tuple[Product, list[Request]]] = {
                "this checkout": (Koji(folder / "new"), requests),
                PreviousKoji.commit: (PreviousKoji(folder / "old"), requests),
            }
            if mlflow:
                peer = MLflow(folder / "mlflow", KEPT / MLflow.name / "bin")
                entrants[MLflow.name] = peer, workload.build(traces // _MLFLOW_DIVISOR)
            results = _in_turns(list(entrants.values()))
        for name, (spans, rate, cpu, disk, mib) in zip(entrants, results, strict=True):
            rows.append([workload.name, name, spans, rate, cpu, cpu / results[0][2], disk, mib])
    yield "Spans/s counts the time until each answer, and so depends on the machine's other load."
    cpu_header = ["CPU µs a span", "Against this checkout"]
    header = ["Workload", "", "Spans", "Spans/s", *cpu_header, "Disk bytes a span", "Peak MiB"]
    yield table(header, rows)


def _in_turns(entrants: Sequence[tuple[Product, list[Request]]]) -> list[tuple[float, ...]]:
    """Return each product's spans, rate, CPU microseconds and disk bytes a span, and peak MiB."""
    with ExitStack() as stack:
        before, waited = {}, {}
        for product, requests in entrants:
            warm_up(stack.enter_context(product))
            sent = sum(request.spans for request in requests)
            counted = spans_in_runs(requests) if isinstance(product, Koji) else sent
            before[product] = sent, product.queryable_spans() + counted, product.disk_bytes()
        cpu_before = {product: cpu_seconds(product.process.pid) for product in before}
        turns = [
            (number / len(requests), product, request)
            for product, requests in entrants
            for number, request in enumerate(requests)
        ]
        for _, product, request in sorted(turns, key=lambda turn: turn[0]):
            began = time.perf_counter()
            send(product, [request])
            waited[product] = waited.get(product, 0) + time.perf_counter() - began
        for product, (_, total, _) in before.items():
            wait_until(lambda p=product, n=total: p.queryable_spans() >= n, "every span")
        time.sleep(_MAINTENANCE_SECONDS)
        return [
            (
                sent,
                sent / waited[product],
                (cpu_seconds(product.process.pid) - cpu_before[product]) / sent * 1e6,
                (product.disk_bytes() - size) / sent,
                product.memory_mib(),
            )
            for product, (sent, _, size) in before.items()
        ]
