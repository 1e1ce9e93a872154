"""What tracing costs inside the application."""

import asyncio
import base64
import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from openinference.instrumentation import OITracer, TraceConfig
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

import otel_koji
from benchmarks import agent_load, otlp_load
from benchmarks.folders import scratch
from benchmarks.report import Cell, at_most, progress, table
from otel_koji.spans import otlp_proto
from otel_koji.spans.record import Span

WORKLOADS = {  # with the traces of one round
    "pipelines": (otlp_load.build_requests, 300),
    "agents": (agent_load.build_requests, 100),
}
QUICK_SHARE = 15
REPEATS, QUICK_REPEATS = 15, 3
SPANS_A_SECOND = 500
_TIMER = 1 / SPANS_A_SECOND
_LABELS = {
    "no-op": "SDK with a no-op processor",
    "batch": "`BatchSpanProcessor` with OTLP encoding",
    "processor": "`KojiSpanProcessor` with a JSON lines sink",
    "chain": "OpenInference's `@chain`, no-op processor",
    "decorator": "`@chain_span`, no-op processor",
}

Children = dict[str, list[Span]]  # one trace's spans, by the id of their parent

# Prints what the import adds to the SDK's, and the CPU that a first run takes beyond a second.
_ONE_OFF = """
import time
import opentelemetry.sdk.trace
started = time.perf_counter()
import otel_koji
imported = time.perf_counter() - started

def cpu_of_a_run():
    started = time.process_time()
    with otel_koji.pipeline("p"), otel_koji.stage("extract"):
        with otel_koji.llm_span(model="gpt-4o-mini", provider="openai") as call:
            call.set_usage(prompt_tokens=400, completion_tokens=70)
    assert processor.force_flush()
    return time.process_time() - started

processor = otel_koji.configure(lambda row: None)
print(imported, cpu_of_a_run() - cpu_of_a_run())
"""


class Cost(NamedTuple):
    """CPU microseconds a span."""

    calling: float
    total: float


class Encoder(SpanExporter):
    """All of an OTLP exporter's work but the network."""

    spans = 0

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        encode_spans(spans).SerializeToString()
        self.spans += len(spans)
        return SpanExportResult.SUCCESS


def run(quick: bool) -> Iterator[str]:
    repeats = QUICK_REPEATS if quick else REPEATS
    yield (
        f"CPU microseconds a span: medians of {repeats} interleaved rounds, after an untimed one, "
        "with new text in each. Decorators wrap a function of two small arguments."
    )
    rows = []
    for name, (build, traces) in WORKLOADS.items():
        progress(f"in-process overhead, {name}")
        make = partial(_workload, build, traces // QUICK_SHARE if quick else traces)
        costs = _costs(make, repeats, decorators=name == "pipelines")
        rows += [[name, *row] for row in _rows(costs)]
    yield table(["Workload", "", "Calling thread", "Total", "Target"], rows)
    yield (
        f"Milliseconds by which a timer of {_TIMER * 1000:g} ms is late in an asyncio loop that "
        f"ends up to {SPANS_A_SECOND} spans a second."
    )
    yield table(["Workload", "", "Median", "99th percentile", "Longest"], _delay_rows(quick))
    yield _one_off(repeats)


def _rows(costs: dict[str, list[Cost]]) -> Iterator[list[Cell]]:
    def ratio(ours: str, theirs: str, part: str, limit: float) -> str:
        pairs = zip(costs[ours], costs[theirs], strict=True)
        found = statistics.median(getattr(a, part) / getattr(b, part) for a, b in pairs)
        return at_most(found, limit, "x")

    calling = ratio("processor", "no-op", "calling", 1.25)
    total = ratio("processor", "batch", "total", 1)
    targets = {"processor": f"calling thread against no-op {calling}; total against batch {total}"}
    if "decorator" in costs:
        targets["decorator"] = ratio("decorator", "chain", "total", 0.5)
    for key, rounds in costs.items():
        yield [_LABELS[key], *map(statistics.median, zip(*rounds, strict=True)), targets.get(key)]


@contextmanager
def _providers() -> Iterator[tuple[dict[str, TracerProvider], Callable[[int, int], None]]]:
    """One for each processor, and a check that they wrote so many spans and runs."""
    with scratch() as folder:
        sink, encoder = folder / "runs.jsonl", Encoder()
        providers = {
            "no-op": _provider(SpanProcessor()),
            "batch": _provider(BatchSpanProcessor(encoder, max_queue_size=50_000)),
            "processor": _provider(otel_koji.KojiSpanProcessor(f"jsonl:{sink}")),
        }

        def check(spans: int, runs: int) -> None:
            done = encoder.spans, sink.read_bytes().count(b"\n")
            if done != (spans, runs):
                raise RuntimeError(f"spans were dropped: {done[0]} encoded, {done[1]} runs written")

        try:
            yield providers, check
        finally:
            for provider in providers.values():
                provider.shutdown()


def _costs(
    make: Callable[[int], list[Children]], repeats: int, *, decorators: bool
) -> dict[str, list[Cost]]:
    with _providers() as (providers, check):
        variants = {name: (provider, _replayer(provider)) for name, provider in providers.items()}
        if decorators:
            plain = _provider(SpanProcessor())
            trace.set_tracer_provider(plain)  # where our decorators write
            chain = OITracer(plain.get_tracer(__name__), TraceConfig()).chain
            variants["chain"] = plain, _caller(chain(_look_up))
            variants["decorator"] = plain, _caller(otel_koji.chain_span(_look_up))
        costs: dict[str, list[Cost]] = {name: [] for name in variants}
        all_spans = all_runs = 0
        for number in range(repeats + 1):
            names = list(variants)
            turn = number % len(names)
            workload = make(number)
            spans = _count(workload)
            all_spans, all_runs = all_spans + spans, all_runs + len(workload)
            for name in names[turn:] + names[:turn]:
                provider, work = variants[name]
                thread, process = time.thread_time(), time.process_time()
                work(workload)
                thread = time.thread_time() - thread
                provider.force_flush()
                process = time.process_time() - process
                costs[name].append(Cost(thread / spans * 1e6, process / spans * 1e6))
        check(all_spans, all_runs)
    return {name: rounds[1:] for name, rounds in costs.items()}


def _delay_rows(quick: bool) -> Iterator[list[Cell]]:
    progress("the delay of an asyncio loop")
    build, traces = WORKLOADS["agents"]
    workloads = {
        "agents": _workload(build, traces // QUICK_SHARE if quick else 2 * traces, seed=100),
        "images of 8 MB": [_with_an_image(seed) for seed in range(1 if quick else 5)],
    }
    for name, workload in workloads.items():
        with _providers() as (providers, check):
            for key, provider in providers.items():
                late = sorted(asyncio.run(_delays(provider, workload)))
                yield [
                    name,
                    _LABELS[key],
                    *(late[int(q * (len(late) - 1))] for q in (0.5, 0.99, 1)),
                ]
            check(_count(workload), len(workload))


async def _delays(provider: TracerProvider, workload: list[Children]) -> list[float]:
    tracer, delays = provider.get_tracer(__name__), []

    async def pause() -> None:
        due = time.perf_counter() + _TIMER
        await asyncio.sleep(_TIMER)
        delays.append((time.perf_counter() - due) * 1000)

    async def replay(children: Children, parent_id: str) -> None:
        for span in children.get(parent_id, ()):
            with tracer.start_as_current_span(span.name, attributes=span.attributes):
                await replay(children, span.span_id)
                await pause()

    for children in workload:
        await replay(children, "")
    flushed = asyncio.create_task(asyncio.to_thread(provider.force_flush))
    while not flushed.done():
        await pause()
    return delays


def _with_an_image(seed: int) -> Children:
    image = base64.b64encode(random.Random(seed).randbytes(6_000_000)).decode()
    request = json.dumps([{"type": "image_url", "url": f"data:image/png;base64,{image}"}])
    attributes = {"openinference.span.kind": "LLM", "input.value": request}
    return {"": [Span("", "1", "", "describe", 0, 0, attributes)]}


def _count(workload: list[Children]) -> int:
    return sum(len(spans) for children in workload for spans in children.values())


def _provider(processor: SpanProcessor) -> TracerProvider:
    provider = TracerProvider(shutdown_on_exit=False)
    provider.add_span_processor(processor)
    return provider


def _workload(
    build: Callable[..., list[otlp_load.Request]], traces: int, seed: int
) -> list[Children]:
    found: dict[str, Children] = {}
    for request in build(traces, seed=seed):
        for span in otlp_proto.decode(request.body).spans:
            found.setdefault(span.trace_id, {}).setdefault(span.parent_id, []).append(span)
    return list(found.values())


def _replayer(provider: TracerProvider) -> Callable[[list[Children]], None]:
    tracer = provider.get_tracer(__name__)

    def replay(children: Children, parent_id: str) -> None:
        for span in children.get(parent_id, ()):
            with tracer.start_as_current_span(span.name, attributes=span.attributes):
                replay(children, span.span_id)

    def replay_all(workload: list[Children]) -> None:
        for children in workload:
            replay(children, "")

    return replay_all


def _look_up(question: str, limit: int) -> dict[str, Any]:
    return {"answer": question, "sources": limit}


def _caller(function: Callable[[str, int], object]) -> Callable[[list[Children]], None]:
    def call_as_often(workload: list[Children]) -> None:
        for number in range(_count(workload)):
            function("What is the total of this invoice?", number)

    return call_as_often


def _one_off(repeats: int) -> str:
    runs = [subprocess.check_output([sys.executable, "-c", _ONE_OFF]) for _ in range(repeats)]
    imported, first = (statistics.median(float(r.split()[n]) * 1000 for r in runs) for n in (0, 1))
    return table(
        ["Once in a process", "ms"],
        [
            ["`import otel_koji`, after the SDK's own import", at_most(imported, 100)],
            ["Extra CPU of the first run, which loads prices and energy figures", first],
        ],
    )
