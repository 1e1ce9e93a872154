"""Send a workload, and time it until every span can be queried."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from benchmarks.otlp_load import Request, build_requests, send_grpc, send_http
from benchmarks.products import Koji, Product, cpu_seconds, wait_until
from benchmarks.workloads import spans_in_runs

MAX_SECONDS = 900
WARM_UP_TRACES, _WARM_UP_SEED = 8, 1_000_000


@dataclass(frozen=True)
class Ingested:
    spans: int
    acknowledged_seconds: float
    seconds: float
    cpu_seconds: float
    peak_mib: float  # of all processes together
    largest_mib: float

    @property
    def rate(self) -> float:
        return self.spans / self.seconds

    @property
    def cpu_a_thousand(self) -> float:
        return self.cpu_seconds / self.spans * 1000


def send(product: Product, requests: Sequence[Request], protocol: str = "http") -> int:
    """Return the number of spans, all of which were acknowledged."""
    sender, address = (send_grpc, product.grpc) if protocol == "grpc" else (send_http, product.url)
    result = sender(address, requests, headers=product.headers, max_seconds=MAX_SECONDS)
    if result.error or result.spans_rejected:
        raise RuntimeError(f"{product.name} did not take every span: {result}")
    return result.spans_acked


def warm_up(product: Product, protocol: str = "http", number: int = 0) -> None:
    """One untimed request, so that what a product loads on first use is not charged to spans."""
    requests = build_requests(WARM_UP_TRACES, seed=_WARM_UP_SEED + number)
    expected = product.queryable_spans() + send(product, requests, protocol)
    wait_until(lambda: product.queryable_spans() >= expected, "the warm-up's spans")


def ingest(
    products: Sequence[Product],
    requests: Sequence[Request],
    protocol: str = "http",
    senders: int = 1,
    delivered: Callable[[int], bool] = lambda total: True,
) -> Ingested:
    """Deal the requests to `senders`, and those to `products`, which share one store.

    The clock stops when all spans are queryable and `delivered(spans in the store)` holds.
    """

    def cpu() -> float:
        return sum(cpu_seconds(product.process.pid) for product in products)

    def send_share(number: int) -> int:
        return send(products[number % len(products)], requests[number::senders], protocol)

    # otel-koji counts the spans in its runs. A trace with no AI span is stored when acknowledged.
    counted = spans_in_runs(requests) if isinstance(products[0], Koji) else None
    count = products[0].queryable_spans
    before, cpu_before, started = count(), cpu(), time.perf_counter()
    pool = ThreadPoolExecutor(senders)
    try:
        spans = sum(pool.map(send_share, range(senders)))
    finally:
        pool.shutdown(wait=False)  # after Ctrl-C, senders end when their server does
    acknowledged, total = time.perf_counter() - started, before + (counted or spans)
    wait_until(lambda: delivered(total) and count() >= total, f"{spans} spans", MAX_SECONDS)
    seconds, used = time.perf_counter() - started, cpu() - cpu_before
    if count() != total:
        raise RuntimeError(f"{products[0].name} holds {count()} spans, but was sent {total}")
    sizes = [size for product in products for size in product.sizes_mib()]
    return Ingested(spans, acknowledged, seconds, used, sum(sizes), max(sizes))
