"""The pipelines' own figures for `/metrics`, from the counters in the store."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from otel_koji.store.records.counters import BOUNDS_MS, MAX_NAME, unpack
from otel_koji.store.records.sums import Sums
from otel_koji.store.state.scrapes import Report

_LABELS = {"run": ["agent"], "stage": ["agent", "stage"], "call": ["agent", "stage", "model"]}
_BOUNDS = [*(str(ms / 1000) for ms in BOUNDS_MS), "+Inf"]


class PipelineMetrics(Collector):
    def __init__(self, report: Report) -> None:
        self._counters, self._failed_early = report.counters, report.failed_early
        # A collector that takes the reporting back must start new series: Prometheus would take
        # what the other reported meanwhile for a rise in the old ones, and count it again.
        self._term = {"term": str(report.term)} if report.term else {}

    def collect(self) -> Iterator[Metric]:
        yield from self._timed("run", "Latency of finished runs")
        yield from self._timed("stage", "Duration of stages, and of places outside them")
        critical = self._counter(
            "stage_critical_path_seconds", "Time that runs waited for", "stage"
        )
        for labels, sums in self._rows("stage"):
            critical.add_metric(labels, sums.critical_ms / 1000)
        yield critical
        yield from self._used()
        yield self._early()

    def _early(self) -> Metric:
        meaning = "Requests of the last 15 minutes that failed before any stage or model call"
        gauge = GaugeMetricFamily("otel_koji_failed_early", meaning, labels=["agent"])
        by_label: Counter[str] = Counter()
        for agent, requests in self._failed_early.items():
            by_label[agent[:MAX_NAME]] += requests
        for label, requests in by_label.items():
            gauge.add_metric([label], requests)
        return gauge

    def _rows(self, kind: str) -> Iterator[tuple[list[str], Sums]]:
        for series, figures in self._counters.items():
            if series.kind == kind:
                labels = [*series[3 : 3 + len(_LABELS[kind])], *self._term.values()]
                yield labels, unpack(kind, figures)

    def _counter(self, name: str, meaning: str, kind: str, *more: str) -> CounterMetricFamily:
        labels = [*_LABELS[kind], *self._term, *more]
        return CounterMetricFamily(f"otel_koji_{name}", meaning, labels=labels)

    def _timed(self, kind: str, meaning: str) -> Iterator[Metric]:
        seconds = HistogramMetricFamily(
            f"otel_koji_{kind}_duration_seconds", meaning, labels=[*_LABELS[kind], *self._term]
        )
        failures = self._counter(f"{kind}_failures", f"{kind.capitalize()}s that failed", kind)
        for labels, sums in self._rows(kind):
            buckets = list(zip(_BOUNDS, accumulate(sums.histogram.values()), strict=True))
            seconds.add_metric(labels, buckets, sums.total_ms / 1000)
            failures.add_metric(labels, sums.errors)
        yield from (seconds, failures)

    def _used(self) -> Iterator[Metric]:
        calls = self._counter("calls", "Model calls, failed or not", "call")
        failures = self._counter("call_failures", "Model calls that failed", "call")
        tokens = self._counter("tokens", "Tokens; prompt includes the cached", "call", "type")
        cached = self._counter("cached_tokens", "Prompt tokens through a cache", "call", "type")
        cost = self._counter("cost_usd", "Cost in US dollars of the calls with a price", "call")
        unpriced = self._counter("unpriced_calls", "Calls whose model has no price", "call")
        for labels, used in self._rows("call"):
            calls.add_metric(labels, used.calls)
            failures.add_metric(labels, used.failed_calls)
            tokens.add_metric([*labels, "prompt"], used.prompt_tokens)
            tokens.add_metric([*labels, "completion"], used.completion_tokens)
            tokens.add_metric([*labels, "embedding"], used.embedding_tokens)
            cached.add_metric([*labels, "read"], used.cache_read_tokens)
            cached.add_metric([*labels, "write"], used.cache_write_tokens)
            cost.add_metric(labels, used.cost_usd)
            unpriced.add_metric(labels, used.unpriced)
        yield from (calls, failures, tokens, cached, cost, unpriced)
