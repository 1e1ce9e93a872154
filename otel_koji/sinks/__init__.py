"""The sinks: destinations for rows, each chosen by the scheme of its URL.

To add a sink, write a module with `open_sink(url: SinkUrl, settings: Settings)` and list it in
`_MODULES`.
"""

import importlib
from collections.abc import Callable

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.settings import Settings
from otel_koji.sinks.base import Sink, SpanSink
from otel_koji.urls import SinkUrl

SinkSpec = str | Callable[[Row], object]

_MODULES = {
    "jsonl": "jsonl",
    "console": "console",
    "sqlite": "store",
    "postgres": "store",
    "postgresql": "store",
    "koji+postgresql": "koji_database",
    "kafka": "kafka",
    "mongodb": "mongodb",
    "mongodb+srv": "mongodb",
    "http": "webhook",
    "https": "webhook",
    "otlp+grpc": "otlp_logs",
    "otlp+grpcs": "otlp_logs",
    "otlp+http": "otlp_logs",
    "otlp+https": "otlp_logs",
    "clickhouse": "clickhouse",
    "clickhouses": "clickhouse",
    "parquet": "parquet",
    "ducklake": "ducklake",
}


def open_sink(spec: SinkSpec, settings: Settings) -> Sink | SpanSink:
    """Create the sink for a URL or a callable. Raises BadInput if the URL is not valid."""
    if callable(spec):
        from otel_koji.sinks.function import FunctionSink

        return FunctionSink(spec)
    url = SinkUrl(spec)
    if url.scheme not in _MODULES:
        schemes = ", ".join(f"{scheme}:" for scheme in _MODULES)
        raise BadInput(f"unknown sink {str(url)!r}; a sink's URL starts with one of {schemes}")
    module = importlib.import_module(f"{__name__}.{_MODULES[url.scheme]}")
    sink: Sink | SpanSink = module.open_sink(url, settings)
    return sink


def sink_label(spec: SinkSpec) -> str:
    """Return a sink's name for logs and metrics, without any secrets."""
    return getattr(spec, "__name__", "callable") if callable(spec) else str(SinkUrl(spec))
