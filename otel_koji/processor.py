"""The span processor, and the exporter behind `OTEL_TRACES_EXPORTER=koji`."""

import os
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from opentelemetry.context import Context
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.sdk.trace.export import SpanExporter, SpanExportResult

from otel_koji import attributes as koji
from otel_koji.process_state import state
from otel_koji.processing.engine import Engine
from otel_koji.runs.boundaries import is_run_at
from otel_koji.settings import Settings, variable
from otel_koji.sinks import SinkSpec
from otel_koji.urls import split_urls

_SYNCHRONOUS_SECONDS = 10
_SYNCHRONOUS_REVISIONS = 20


class KojiSpanProcessor(SpanProcessor):
    """Turns the spans of any TracerProvider into runs, and writes those to `sinks`.

    An argument left as None comes from its OTEL_KOJI_* variable. Bad configuration raises
    ValueError here; after that, nothing reaches the application.
    """

    def __init__(
        self,
        sinks: Sequence[SinkSpec] | SinkSpec | None = None,
        *,
        synchronous: bool = False,
        content: Literal["keep", "redact", "drop"] | None = None,
        prices: str | Path | None = None,
        pii_patterns: str | Path | Mapping[str, str] | None = None,
        capture: str | Path | None = None,
        long_ids: bool | None = None,
        all_traces: bool | None = None,
        run_at: Sequence[str] | str | None = None,
        stage_key: Sequence[str] | str | None = None,
        max_spans: int = 50_000,
        idle_seconds: float = 3600,
    ) -> None:
        if max_spans < 1 or not idle_seconds > 0:
            raise ValueError("max_spans and idle_seconds must be positive")
        if sinks is None:
            sinks = split_urls(variable("SINKS") or "console")
        settings = Settings.load(
            content=content,
            prices=prices,
            pii_patterns=pii_patterns,
            capture=capture,
            long_ids=long_ids,
            all_traces=all_traces,
            run_at=run_at,
            stage_keys=stage_key,
        )
        specs = [sinks] if isinstance(sinks, str) or callable(sinks) else list(sinks)
        self._recipe = specs, settings, max_spans, idle_seconds
        self._synchronous = synchronous
        self._stalled = self._stopped = False
        self._ended_traces: deque[int] = deque(maxlen=64)
        # By process id, since uWSGI forks without Python's hooks. A child leaves its parent's
        # engine alone: neither its spans nor its connections are the child's to finish.
        self._engines: dict[int, Engine] = {}
        self._engine()
        state.settings = settings

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        if not self._stopped and span.context.trace_flags.sampled:
            try:
                self._engine().start(span)
            except Exception:
                state.log_failure("start")

    def on_end(self, span: ReadableSpan) -> None:
        if not self._stopped and span.context.trace_flags.sampled:
            try:
                self._engine().end(span)
                if self._synchronous and self._may_finish_a_run(span):
                    self._write_now()
            except Exception:
                state.log_failure("end")

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        """Write every run whose root has ended to every sink. Return True if that succeeded."""
        return not self._stopped and self._engine().flush(timeout_millis / 1000)

    def shutdown(self) -> None:
        stopped, self._stopped = self._stopped, True
        if not stopped and (engine := self._engines.get(os.getpid())):
            engine.shutdown()
        if state.settings is self._recipe[1]:
            state.settings = None

    def counts(self) -> dict[str, int]:
        """Return the counts of what this process has written, dropped, cut short and failed at."""
        return self._engine().counts.snapshot()

    def _engine(self) -> Engine:
        engine = self._engines.get(os.getpid())
        if engine is None:
            engine = self._engines.setdefault(os.getpid(), Engine(*self._recipe))
            self._prepare_for_abrupt_exit()
        return engine

    def _prepare_for_abrupt_exit(self) -> None:
        """Flush early in a multiprocessing child, which skips atexit and may simply be killed."""
        multiprocessing = sys.modules.get("multiprocessing")
        if multiprocessing and multiprocessing.parent_process():
            from multiprocessing.util import Finalize

            Finalize(None, self.shutdown, exitpriority=0)
            self._synchronous |= multiprocessing.current_process().daemon

    def _may_finish_a_run(self, span: ReadableSpan) -> bool:
        trace_id, parent = span.context.trace_id, span.parent
        if parent is None or parent.is_remote:
            self._ended_traces.append(trace_id)
            return True
        if koji.PIPELINE_NAME in (span.attributes or ()):
            return True
        if is_run_at(span.name, self._recipe[1].run_at):
            return True
        if trace_id in self._ended_traces:
            # Each revision derives the whole run again, so only the first few are waited for.
            self._ended_traces.append(trace_id)
            return self._ended_traces.count(trace_id) <= _SYNCHRONOUS_REVISIONS
        return False

    def _write_now(self) -> bool:
        # After one timeout, stop waiting until the sinks have caught up.
        engine = self._engine()
        if not (self._stalled and engine.is_behind):
            self._stalled = not engine.flush(_SYNCHRONOUS_SECONDS)
        return not self._stalled


class KojiSpanExporter(SpanExporter):
    """The processor as an exporter; it takes the same arguments.

    An exporter never sees a span start, so a run is written when its root arrives, and revised
    if a span comes later.
    """

    def __init__(self, sinks: Sequence[SinkSpec] | SinkSpec | None = None, **options: Any) -> None:
        self._processor = KojiSpanProcessor(sinks, **options)

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        if self._processor._stopped:
            return SpanExportResult.FAILURE
        engine = self._processor._engine()
        for span in spans:
            try:
                engine.end(span)
            except Exception:
                state.log_failure("export")
        # The SDK's force_flush trusts that a batch is written when this returns.
        written = self._processor._write_now()
        return SpanExportResult.SUCCESS if written else SpanExportResult.FAILURE

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        return self._processor.force_flush(timeout_millis)

    def shutdown(self) -> None:
        self._processor.shutdown()
