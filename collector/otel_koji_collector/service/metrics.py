"""The collector's own figures at `/metrics`."""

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
LOGS_STORED = _counter("log_records_stored", "New log records committed")
NOT_KEPT = _counter("not_kept", "Log records and metric points answered as not kept", "signal")
WORKER_RESTARTS = _counter("worker_restarts", "Workers that died and were replaced")
STORE_ERRORS = _counter("store_errors", "Transactions that the store could not complete")
RUNS_PRUNED = _counter("runs_pruned", "Runs deleted by retention")
DELIVERED = _counter("delivered", "Spans or runs that a destination confirmed", "destination")
DELIVERY_ERRORS = _counter("delivery_errors", "Attempts that will be repeated", "destination")
REFUSED = _counter("refused", "Spans or runs that a destination refused for good", "destination")
ALERTS_SENT = _counter("alerts_sent", "Messages that an alert rule's webhook took")
ALERT_ERRORS = _counter("alert_errors", "Checks of a rule, and messages, that failed")
BACKLOG = _gauge("backlog", "Queue entries that a destination has yet to take", "destination")
SET_ASIDE = _gauge("set_aside", "Queue entries kept after a refusal", "destination")
OUTDATED_TRACES = _gauge("outdated_traces", "Traces that wait to be derived again after an upgrade")
PENDING_BYTES = _gauge("pending_bytes", "Request bytes held in memory")
COMMIT_SECONDS = Histogram(
    "otel_koji_commit_seconds", "Time to derive and commit a group of requests", registry=REGISTRY
)
