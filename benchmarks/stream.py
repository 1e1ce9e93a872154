"""The standard workload for as long as it is wanted, from a process of its own."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks.otlp_load import Request, build_requests, send_http
from benchmarks.products import wait_until

# Making new text costs about as much as ingesting it, so these are sent again under new ids.
_TRACES_A_ROUND = 2048


@contextmanager
def streaming(
    url: str, max_seconds: float, spans_a_second: float | None = None
) -> Iterator[Callable[[], int]]:
    """Send flat out, or at a given rate. Yields a function: the spans acknowledged so far."""
    context = multiprocessing.get_context("spawn")
    acknowledged, stopping = context.Value("q", 0), context.Event()
    arguments = url, max_seconds, spans_a_second, acknowledged, stopping
    sender = context.Process(target=_send, args=arguments, daemon=True)
    sender.start()

    def count() -> int:
        if not sender.is_alive() and (sender.exitcode or not stopping.is_set()):
            raise RuntimeError("the sender stopped before the measurement did")
        return int(acknowledged.value)

    try:
        wait_until(count, "the first acknowledgement")
        yield count
    finally:
        stopping.set()
        sender.join(60)
        sender.kill()


def _send(url: str, max_seconds: float, rate: float | None, acknowledged: Any, stop: Any) -> None:
    requests = _renewed(
        build_requests(_TRACES_A_ROUND, seed=1, now_ns=(now := time.time_ns())), now
    )
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < max_seconds:
        if stop.wait(max(0, acknowledged.value / rate - elapsed) if rate else 0):
            return
        result = send_http(url, [next(requests)])
        if result.error or result.spans_rejected:
            raise RuntimeError(f"the collector did not take every span: {result}")
        acknowledged.value += result.spans_acked


def _renewed(requests: list[Request], built_ns: int) -> Iterator[Request]:
    while True:
        now = time.time_ns()
        for request in requests:
            message = ExportTraceServiceRequest.FromString(request.body)
            for span in message.resource_spans[0].scope_spans[0].spans:
                # An odd factor keeps ids distinct, and as scattered in an index as real ones.
                span.trace_id = (int.from_bytes(span.trace_id) * (now | 1) % 2**128).to_bytes(16)
                span.start_time_unix_nano += now - built_ns
                span.end_time_unix_nano += now - built_ns
            yield Request(message.SerializeToString(), request.spans)
