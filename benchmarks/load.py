"""The collector under other shapes of load."""

import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import patch

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks import agent_load
from benchmarks.folders import scratch
from benchmarks.forward_target import forward_target
from benchmarks.otlp_load import SPANS_PER_TRACE, Request, build_requests
from benchmarks.products import Koji, cpu_seconds, wait_until
from benchmarks.report import Cell, at_least, at_most, progress, table
from benchmarks.sending import WARM_UP_TRACES, Ingested, ingest, warm_up
from benchmarks.workloads import AGENTS, PIPELINES, Workload
from tests.support.servers import Postgres

TRACES = {PIPELINES: 3_000, AGENTS: 200}
QUICK_DIVISOR = 20
SENDERS = 32
LONG_RUNS, QUICK_LONG_RUNS = (2_500, 5_000, 10_000), (100, 200, 400)
TURNS, QUICK_TURNS = (50, 100, 200), (5, 10, 20)
# Over a fourfold range, quadratic time would cost four times as much a span.
LINEAR = 1.5
_USUAL_TURNS = (3, 16)


def run(quick: bool) -> Iterator[str]:
    for workload, traces in TRACES.items():
        yield f"### {workload.name.capitalize()}"
        yield from _shapes(workload, traces // (QUICK_DIVISOR if quick else 1))
    yield "### Long runs"
    yield from _long_runs(QUICK_LONG_RUNS if quick else LONG_RUNS)
    yield from _many_turns(QUICK_TURNS if quick else TURNS)


def _shapes(workload: Workload, traces: int) -> Iterator[str]:
    progress(f"{workload.name} at 1x and 10x")
    standard = workload.build(traces)
    once = _on_sqlite(standard)
    tenfold = _on_sqlite(workload.build(traces * 10))
    delivering = _delivering(standard, traces)

    def row(label: str, done: Ingested, note: str = "") -> list[Cell]:
        sizes = done.peak_mib, done.largest_mib
        return [
            label,
            done.spans,
            done.rate,
            done.rate / once.rate,
            done.cpu_a_thousand,
            *sizes,
            note,
        ]

    flat = f"rate {at_least(tenfold.rate / once.rate, 0.8, 'x')}"
    kept = f"until both have it all: {at_least(delivering.rate / once.rate, 0.7, 'x')}"
    rows = [
        row("1x", once, f"RSS {at_most(once.peak_mib, 200)}"),
        row("10x", tenfold, f"RSS {at_most(tenfold.peak_mib, 200)}; {flat}"),
        row("With `--forward` and a jsonl sink", delivering, kept),
    ]
    if workload is PIPELINES:
        small = _on_sqlite(build_requests(traces, spans_per_request=SPANS_PER_TRACE), SENDERS)
        rows.append(row(f"{SENDERS} senders, a trace a request", small))
    progress("Postgres")
    with scratch() as folder, Postgres(folder) as postgres:
        for label, collectors, workers, senders in (
            ("one collector", 1, 1, 1),
            ("two workers, four senders", 1, 2, 4),
            ("two collectors and senders", 2, 1, 2),
        ):
            done, cpu, size = _on_postgres(standard, postgres, collectors, workers, senders)
            note = f"Postgres adds {cpu / done.spans * 1000:.2g} CPU s per 1,000"
            note += f" and holds {size / done.spans:.0f} bytes a span"
            rows.append(row(f"Postgres, {label}", done, note))
    yield "Over HTTP, until queryable. CPU and memory are those of all processes together."
    header = ["Load", "Spans", "Spans/s", "Against 1x", "CPU s per 1,000", "Peak RSS, MiB"]
    yield table([*header, "Largest process", ""], rows)


def _on_sqlite(requests: Sequence[Request], senders: int = 1) -> Ingested:
    with scratch() as folder, Koji(folder) as collector:
        warm_up(collector)
        return ingest([collector], requests, senders=senders)


def _delivering(requests: Sequence[Request], runs: int) -> Ingested:
    progress("forwarding")
    with scratch() as folder, forward_target() as target:
        sink = folder / "runs.jsonl"
        sink.touch()
        flags = "--forward", target.url, "--sink", f"jsonl:{sink}"
        with Koji(folder, flags=flags) as collector, sink.open("rb") as written:
            lines, awaited = 0, WARM_UP_TRACES

            def delivered(spans: int) -> bool:
                nonlocal lines
                lines += written.read().count(b"\n")
                return target.spans >= spans and lines >= awaited

            warm_up(collector)
            wait_until(lambda: delivered(collector.queryable_spans()), "the warm-up's delivery")
            awaited += runs
            return ingest([collector], requests, delivered=delivered)


def _on_postgres(
    requests: Sequence[Request], postgres: Postgres, count: int, workers: int, senders: int
) -> tuple[Ingested, float, int]:
    """Also returns the database's own CPU seconds, and the bytes that it grew by."""
    url = postgres.new_database()
    with scratch() as folder, ExitStack() as stack:
        flags = "--workers", str(workers)
        started = (Koji(folder / str(n), db=url, flags=flags) for n in range(count))
        collectors = [stack.enter_context(collector) for collector in started]
        for number, collector in enumerate(collectors):
            warm_up(collector, number=number)
        size = "SELECT pg_database_size(current_database())"
        empty, before = collectors[0].ask(size), cpu_seconds(postgres.process.pid)
        done = ingest(collectors, requests, senders=senders)
        return done, cpu_seconds(postgres.process.pid) - before, collectors[0].ask(size) - empty


def _long_runs(sizes: Sequence[int]) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for place in ("first", "last"):
        progress(f"one long run, root {place}")
        results = [_on_sqlite(one_run(size, root_first=place == "first")) for size in sizes]
        for done in results:
            growth = done.cpu_a_thousand / results[0].cpu_a_thousand
            verdict = "" if done is results[0] else at_most(growth, LINEAR, "x")
            times = done.acknowledged_seconds, done.seconds, done.cpu_a_thousand
            rows.append([place, done.spans, *times, verdict])
    yield "One run whose spans arrive one to a request. In linear time, CPU a span stays level."
    times_header = ["Acknowledged, s", "Queryable, s", "CPU ms a span"]
    yield table(["Root", "Spans", *times_header, "Against the shortest"], rows)


def _many_turns(counts: Sequence[int]) -> Iterator[str]:
    progress("an agent's run of many turns")
    rows: list[list[Cell]] = []
    costs = []
    for turns in counts:
        requests = agent_run(turns)
        megabytes = sum(len(request.body) for request in requests) / 1e6
        with scratch() as folder, Koji(folder) as collector:
            warm_up(collector)
            empty = collector.disk_bytes()
            done = ingest([collector], requests)
            disk = (collector.disk_bytes() - empty) / turns
        costs.append(done.cpu_seconds / megabytes * 1000)
        verdict = at_most(costs[-1] / costs[0], LINEAR, "x") if rows else ""
        rows.append([turns, megabytes, done.seconds, costs[-1], disk, done.peak_mib, verdict])
    yield "One agent's run, a span to a request. Its bytes grow with the square of its turns."
    header = ["Turns", "MB sent", "Queryable, s", "CPU ms a MB", "Disk bytes a turn"]
    yield table([*header, "Peak RSS, MiB", "CPU a MB against the shortest"], rows)


def agent_run(turns: int) -> list[Request]:
    """One run of the agents' workload, made to last so many turns."""

    class Lengthened(random.Random):
        def randint(self, a: int, b: int) -> int:
            return turns if (a, b) == _USUAL_TURNS else super().randint(a, b)

    with (
        patch.object(agent_load, "random", SimpleNamespace(Random=Lengthened)),
        patch.object(agent_load, "SPANS_PER_REQUEST", 1),
    ):
        return agent_load.build_requests(1)


def one_run(size: int, *, root_first: bool) -> list[Request]:
    """The standard workload's stages and calls, all moved under one root."""
    requests = build_requests(size // (SPANS_PER_TRACE - 1) + 1, spans_per_request=1)
    messages = [ExportTraceServiceRequest.FromString(request.body) for request in requests]
    pairs = [(m, m.resource_spans[0].scope_spans[0].spans[0]) for m in messages]
    roots = {span.span_id for _, span in pairs if not span.parent_span_id}
    # The last ones, because a call comes before its stage: none is left without its parent.
    children = [pair for pair in pairs if pair[1].parent_span_id][1 - size :]
    root_message, root = pairs[-1]
    for _, span in children:
        span.trace_id = root.trace_id
        if span.parent_span_id in roots:
            span.parent_span_id = root.span_id
        root.start_time_unix_nano = min(root.start_time_unix_nano, span.start_time_unix_nano)
        root.end_time_unix_nano = max(root.end_time_unix_nano, span.end_time_unix_nano)
    ordered = [message for message, _ in children]
    ordered.insert(0 if root_first else len(ordered), root_message)
    return [Request(message.SerializeToString(), 1) for message in ordered]
