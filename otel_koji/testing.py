"""The `koji` pytest fixture, for asserting on a pipeline's stages, tokens and cost.

pytest loads it by itself once otel-koji is installed.
"""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import pytest
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from otel_koji import core
from otel_koji.formats import get_format
from otel_koji.process_state import state
from otel_koji.runs.model import Run
from otel_koji.spans.record import Span
from otel_koji.spans.sdk import read_span
from otel_koji.times import parse_timestamp
from otel_koji.tracing.provider import ensure_sdk_provider, run_processor

__all__ = ["Clock", "Recorder", "koji"]


class Clock:
    """A clock that stands still until the test moves it. Calling it gives Unix nanoseconds."""

    def __init__(self, at: str) -> None:
        self._ns = parse_timestamp(at) * 1_000_000

    def __call__(self) -> int:
        return self._ns

    def advance(self, ms: float) -> None:
        """Move the clock forward by `ms` milliseconds."""
        self._ns += round(ms * 1_000_000)


class Recorder:
    """The runs made so far in a test, by otel-koji's API or any instrumentor."""

    def __init__(self, exporter: InMemorySpanExporter) -> None:
        self._exporter = exporter

    def freeze(self, at: str = "2026-01-01T00:00:00Z") -> Clock:
        """Stop the clock of otel-koji's own spans, and number runs trc_00000001 and up."""
        state.clock = clock = Clock(at)
        state.run_keys = (f"trc_{number:08x}" for number in itertools.count(1))
        return clock

    @property
    def spans(self) -> tuple[ReadableSpan, ...]:
        """The spans that have ended so far."""
        return tuple(self._exporter.get_finished_spans())

    def rows(self, format: str = "koji") -> list[dict[str, Any]]:
        """Return the rows of every run in the given format, oldest run first."""
        rows = get_format(format)
        return [row for run in self._runs() for row in rows(run)]

    @property
    def envelope(self) -> dict[str, Any]:
        """The `trace` object of the test's run. Fails unless there is exactly one run."""
        trace: dict[str, Any] = _only(self.rows("koji"), "run")["trace"]
        return trace

    @property
    def summary(self) -> dict[str, Any]:
        """The totals of the test's one run: `llm_calls`, `prompt_tokens`, `cost_usd` and others."""
        return _only(self.rows("summary"), "run")

    @property
    def stages(self) -> list[tuple[str, str]]:
        """The name and status of each stage of the test's one run."""
        return [(stage["stage_name"], stage["status"]) for stage in self.envelope["stages"]]

    def stage(self, name: str) -> dict[str, Any]:
        """Return the stage with this name. Fails unless the run has exactly one such stage."""
        found = [stage for stage in self.envelope["stages"] if stage["stage_name"] == name]
        return _only(found, f"stage named {name!r} among {self.stages}")

    def _runs(self) -> list[Run]:
        settings = state.current_settings()
        traces: dict[str, list[Span]] = {}
        for span in core.screen(map(read_span, self.spans), settings):
            traces.setdefault(span.trace_id, []).append(span)
        runs = (run for spans in traces.values() for run in core.derive(spans, settings))
        return sorted(runs, key=lambda run: run.start_ms)


def _only(rows: list[dict[str, Any]], what: str) -> dict[str, Any]:
    if len(rows) != 1:
        raise AssertionError(f"expected one {what}, found {len(rows)}")
    return rows[0]


@pytest.fixture
def koji() -> Iterator[Recorder]:
    """Record the test's spans, from the global tracer provider. One is created if needed."""
    ensure_sdk_provider()
    exporter, joined = InMemorySpanExporter(), run_processor()
    processor = SimpleSpanProcessor(exporter)
    joined.processors += (processor,)
    yield Recorder(exporter)
    joined.detach(processor)
    state.clock, state.run_keys = time.time_ns, None
