"""What tracing costs inside the application."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from openinference.instrumentation import OITracer, TraceConfig
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

import otel_koji
from benchmarks.folders import scratch
from benchmarks.otlp_load import SPANS_PER_TRACE, build_requests
from benchmarks.report import at_most, progress, table
from otel_koji.spans import otlp_proto
from otel_koji.spans.record import Span

TRACES, QUICK_TRACES = 300, 20
REPEATS, QUICK_REPEATS = 15, 3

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
    traces, repeats = (QUICK_TRACES, QUICK_REPEATS) if quick else (TRACES, REPEATS)
    progress("in-process overhead")
    costs = _costs(traces, repeats)

    def ratio(ours: str, theirs: str, part: str, limit: float) -> str:
        pairs = zip(costs[ours], costs[theirs], strict=True)
        found = statistics.median(getattr(a, part) / getattr(b, part) for a, b in pairs)
        return at_most(found, limit, "x")

    targets = (
        f"calling thread against no-op {ratio('processor', 'no-op', 'calling', 1.25)}; "
        f"total against batch {ratio('processor', 'batch', 'total', 1)}"
    )
    rows = {
        "no-op": ("SDK with a no-op processor", ""),
        "batch": ("`BatchSpanProcessor` with OTLP encoding", ""),
        "processor": ("`KojiSpanProcessor` with a JSON lines sink", targets),
        "chain": ("OpenInference's `@chain`, no-op processor", ""),
        "decorator": ("`@chain_span`, no-op processor", ratio("decorator", "chain", "total", 0.5)),
    }
    yield (
        f"CPU microseconds a span: medians of {repeats} interleaved rounds of "
        f"{traces * SPANS_PER_TRACE:,} spans, after an untimed one. Processors get the standard "
        "workload, with new text each round; decorators wrap a function of two small arguments."
    )
    yield table(
        ["", "Calling thread", "Total", "Target"],
        [
            [label, *map(statistics.median, zip(*costs[key], strict=True)), target]
            for key, (label, target) in rows.items()
        ],
    )
    yield _one_off(repeats)


def _costs(traces: int, repeats: int) -> dict[str, list[Cost]]:
    with scratch() as folder:
        sink, encoder, spans = folder / "runs.jsonl", Encoder(), traces * SPANS_PER_TRACE
        plain = _provider(SpanProcessor())
        trace.set_tracer_provider(plain)  # where our decorators write
        batch = _provider(BatchSpanProcessor(encoder, max_queue_size=max(spans, 2048)))
        ours = _provider(otel_koji.KojiSpanProcessor(f"jsonl:{sink}"))
        chain = OITracer(plain.get_tracer(__name__), TraceConfig()).chain
        variants = {
            "no-op": (plain, _replayer(plain)),
            "batch": (batch, _replayer(batch)),
            "processor": (ours, _replayer(ours)),
            "chain": (plain, _caller(chain(_look_up))),
            "decorator": (plain, _caller(otel_koji.chain_span(_look_up))),
        }
        costs: dict[str, list[Cost]] = {name: [] for name in variants}
        for number in range(repeats + 1):
            workload, names = _workload(traces, number), list(variants)
            turn = number % len(names)
            for name in names[turn:] + names[:turn]:
                provider, work = variants[name]
                thread, process = time.thread_time(), time.process_time()
                work(workload)
                thread = time.thread_time() - thread
                provider.force_flush()
                process = time.process_time() - process
                costs[name].append(Cost(thread / spans * 1e6, process / spans * 1e6))
        batch.shutdown()
        ours.shutdown()
        done = encoder.spans, sink.read_bytes().count(b"\n")
        if done != (spans * (repeats + 1), traces * (repeats + 1)):
            raise RuntimeError(f"spans were dropped: {done[0]} encoded, {done[1]} runs written")
    return {name: rounds[1:] for name, rounds in costs.items()}


def _provider(processor: SpanProcessor) -> TracerProvider:
    provider = TracerProvider(shutdown_on_exit=False)
    provider.add_span_processor(processor)
    return provider


def _workload(traces: int, seed: int) -> list[Children]:
    found: dict[str, Children] = {}
    for request in build_requests(traces, seed=seed):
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
        for number in range(len(workload) * SPANS_PER_TRACE):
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
