"""Attach otel-koji to the application's TracerProvider, and `configure()` its sinks."""

import threading
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor, TracerProvider

from otel_koji.process_state import logger, state
from otel_koji.processor import KojiSpanProcessor
from otel_koji.sinks import SinkSpec
from otel_koji.spans import record

MAX_RUN_SPANS = 50_000


class RunSpans:
    """The spans of one open run, kept for `run.envelope()` for as long as the run object lives."""

    def __init__(self) -> None:
        self.spans: list[ReadableSpan | record.Span] = []
        self._overflowed = False

    def add(self, span: ReadableSpan | record.Span) -> None:
        if len(self.spans) >= MAX_RUN_SPANS:
            if not self._overflowed:
                logger.warning("run.envelope() covers only a run's first %d spans", MAX_RUN_SPANS)
            self._overflowed = True
            return
        self.spans.append(span)
        if isinstance(span, ReadableSpan):
            _run_spans[span.context.trace_id, span.context.span_id] = self


_run_spans: WeakValueDictionary[tuple[int, int], RunSpans] = WeakValueDictionary()


class RunProcessor(SpanProcessor):
    """The one span processor that otel-koji adds to a provider.

    It adds each new span to its run's `RunSpans`, whoever made the span, and passes spans on to
    otel-koji's processors. A provider cannot remove a processor, so those that may be replaced are
    attached to this one instead.
    """

    def __init__(self, provider: trace.TracerProvider) -> None:
        self.tracer = provider.get_tracer("otel_koji")
        self.processors: tuple[SpanProcessor, ...] = ()
        self.configured: KojiSpanProcessor | None = None

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        parent = span.parent
        if parent and (run_spans := _run_spans.get((parent.trace_id, parent.span_id))):
            run_spans.add(span)
        for processor in self.processors:
            processor.on_start(span, parent_context)

    def on_end(self, span: ReadableSpan) -> None:
        for processor in self.processors:
            processor.on_end(span)

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return all(processor.force_flush(timeout_millis) for processor in self.processors)

    def shutdown(self) -> None:
        for processor in self.processors:
            processor.shutdown()

    def detach(self, processor: SpanProcessor) -> None:
        """Remove a processor and shut it down."""
        self.processors = tuple(other for other in self.processors if other is not processor)
        processor.shutdown()


_processors: WeakKeyDictionary[trace.TracerProvider, RunProcessor] = WeakKeyDictionary()
_joining = threading.RLock()


def run_processor() -> RunProcessor:
    """Return the current tracer provider's `RunProcessor`. The first call adds it."""
    provider = state.provider or trace.get_tracer_provider()
    if found := _processors.get(provider):
        return found
    with _joining:
        if provider not in _processors:
            joined = RunProcessor(provider)
            if hasattr(provider, "add_span_processor"):
                provider.add_span_processor(joined)
            _processors[provider] = joined
        return _processors[provider]


def ensure_sdk_provider(service_name: str | None = None) -> None:
    """Set a global SDK tracer provider if there is none. Raises ValueError for an unusable one."""
    provider = state.provider or trace.get_tracer_provider()
    if isinstance(provider, trace.ProxyTracerProvider):
        resource = Resource.create({"service.name": service_name} if service_name else {})
        trace.set_tracer_provider(TracerProvider(resource=resource))
    elif not hasattr(provider, "add_span_processor"):
        raise ValueError(
            f"the tracer provider, a {type(provider).__name__}, takes no span processors; "
            "pass an SDK TracerProvider as tracer_provider"
        )


def configure(
    sinks: Sequence[SinkSpec] | SinkSpec | None = None,
    *,
    service_name: str | None = None,
    tracer_provider: trace.TracerProvider | None = None,
    **options: Any,
) -> KojiSpanProcessor:
    """Write runs to `sinks`, from the application's tracer provider or a new global one.

    `service_name` is used only if a provider is created here. `options` are those of
    `KojiSpanProcessor`. A second call replaces the first.
    """
    state.provider = tracer_provider or state.provider
    ensure_sdk_provider(service_name)
    processor = KojiSpanProcessor(sinks, **options)
    joined = run_processor()
    previous, joined.configured = joined.configured, processor
    joined.processors += (processor,)
    if previous is not None:
        joined.detach(previous)
    return processor
