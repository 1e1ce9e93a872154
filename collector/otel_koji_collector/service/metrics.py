"""What `/metrics` reports."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)


def _counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(f"otel_koji_{name}", meaning, labels, registry=REGISTRY)


def _gauge(name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(f"otel_koji_{name}", meaning, labels, registry=REGISTRY)


REQUESTS = _counter("requests", "OTLP requests by how they ended", "transport", "outcome")
SPANS_STORED = _counter("spans_stored", "New spans committed")
SPANS_DUPLICATE = _counter("spans_duplicate", "Spans acknowledged that were already stored")
SPANS_REJECTED = _counter("spans_rejected", "Invalid spans, reported as a partial success")
STORE_ERRORS = _counter("store_errors", "Transactions that the store could not complete")
RUNS_PRUNED = _counter("runs_pruned", "Runs deleted by retention")
DELIVERED = _counter("delivered", "Spans or runs that a destination confirmed", "destination")
DELIVERY_ERRORS = _counter("delivery_errors", "Attempts that will be repeated", "destination")
REFUSED = _counter("refused", "Spans or runs that a destination refused for good", "destination")
BACKLOG = _gauge("backlog", "Queue entries that a destination has yet to take", "destination")
SET_ASIDE = _gauge("set_aside", "Queue entries kept after a refusal", "destination")
PENDING_BYTES = _gauge("pending_bytes", "Request bytes held in memory")
COMMIT_SECONDS = Histogram(
    "otel_koji_commit_seconds", "Time to derive and commit a group of requests", registry=REGISTRY
)
