"""The collector under other shapes of load."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks.folders import scratch
from benchmarks.forward_target import forward_target
from benchmarks.otlp_load import SPANS_PER_TRACE, Request, build_requests
from benchmarks.products import Koji, cpu_seconds
from benchmarks.report import Cell, at_least, at_most, progress, table
from benchmarks.sending import Ingested, ingest, warm_up
from tests.support.servers import Postgres

TRACES, QUICK_TRACES = 4_000, 128
SENDERS = 32
LONG_RUNS, QUICK_LONG_RUNS = (2_500, 5_000, 10_000), (100, 200, 400)
# Over a fourfold range, quadratic time would cost four times as much a span.
LINEAR = 1.5


def run(quick: bool) -> Iterator[str]:
    yield from _shapes(QUICK_TRACES if quick else TRACES)
    yield from _long_runs(QUICK_LONG_RUNS if quick else LONG_RUNS)


def _shapes(traces: int) -> Iterator[str]:
    progress("the standard workload at 1x and 10x, and from many senders")
    standard = build_requests(traces)
    once = _on_sqlite(standard)
    tenfold = _on_sqlite(build_requests(traces * 10))
    small = _on_sqlite(build_requests(traces, spans_per_request=SPANS_PER_TRACE), SENDERS)

    def row(label: str, done: Ingested, note: str = "") -> list[Cell]:
        ratio = done.rate / once.rate
        return [label, done.spans, done.rate, ratio, done.cpu_a_thousand, done.peak_mib, note]

    flat = f"rate {at_least(tenfold.rate / once.rate, 0.8, 'x')}"
    rows = [
        row("1x", once, f"RSS {at_most(once.peak_mib, 200)}"),
        row("10x", tenfold, f"RSS {at_most(tenfold.peak_mib, 200)}; {flat}"),
        row(f"{SENDERS} senders, a trace a request", small),
        row("With `--forward` and a jsonl sink", _delivering(standard), "until both have it all"),
    ]
    progress("Postgres")
    with scratch() as folder, Postgres(folder) as postgres:
        for collectors, label in enumerate(("one collector", "two collectors and senders"), 1):
            done, cpu, size = _on_postgres(standard, postgres, collectors)
            note = f"Postgres adds {cpu / done.spans * 1000:.2g} CPU s per 1,000"
            note += f" and holds {size / done.spans:.0f} bytes a span"
            rows.append(row(f"Postgres, {label}", done, note))
    yield "Over HTTP, until queryable. CPU and memory are those of all collectors together."
    header = ["Load", "Spans", "Spans/s", "Against 1x", "CPU s per 1,000", "Peak RSS, MiB", ""]
    yield table(header, rows)


def _on_sqlite(requests: Sequence[Request], senders: int = 1) -> Ingested:
    with scratch() as folder, Koji(folder) as collector:
        warm_up(collector)
        return ingest([collector], requests, senders=senders)


def _delivering(requests: Sequence[Request]) -> Ingested:
    progress("forwarding")
    with scratch() as folder, forward_target() as target:
        sink = folder / "runs.jsonl"
        sink.touch()
        flags = "--forward", target.url, "--sink", f"jsonl:{sink}"
        with Koji(folder, flags=flags) as collector, sink.open("rb") as written:
            lines = 0

            def delivered(spans: int) -> bool:
                nonlocal lines
                lines += written.read().count(b"\n")
                return target.spans >= spans and lines >= spans // SPANS_PER_TRACE

            warm_up(collector)
            return ingest([collector], requests, delivered=delivered)


def _on_postgres(
    requests: Sequence[Request], postgres: Postgres, count: int
) -> tuple[Ingested, float, int]:
    """Also returns the database's own CPU seconds, and the bytes that it grew by."""
    url = postgres.new_database()
    with scratch() as folder, ExitStack() as stack:
        collectors = [stack.enter_context(Koji(folder / str(n), db=url)) for n in range(count)]
        for number, collector in enumerate(collectors):
            warm_up(collector, number=number)
        size = "SELECT pg_database_size(current_database())"
        empty, before = collectors[0].ask(size), cpu_seconds(postgres.process.pid)
        done = ingest(collectors, requests, senders=count)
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
