"""One span's life, as a `with` block or around any kind of function."""

import copy
import os
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Any, Self, TypeVar

from opentelemetry import context, trace
from opentelemetry.context import Context
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import StatusCode

from otel_koji import attributes as koji
from otel_koji.process_state import state
from otel_koji.spans import record
from otel_koji.spans.record import Attributes
from otel_koji.spans.values import clean_text, clean_value
from otel_koji.tracing import wrapping
from otel_koji.tracing.provider import RunSpans, run_processor

Function = TypeVar("Function", bound=Callable[..., Any])

_SCOPE = context.create_key("otel_koji.scope")


def current_scope(within: Context | None = None) -> "Scope | None":
    scope = context.get_value(_SCOPE, within)
    return scope if isinstance(scope, Scope) else None


class Scope:
    """Subclasses say what to record. Only `_check` may raise into the application."""

    def __init__(self, name: str, attributes: Attributes) -> None:
        self._name = name
        self._attributes = attributes
        self._outer: Scope | None = None
        self._run_spans: RunSpans | None = None
        self._span: trace.Span = trace.INVALID_SPAN
        # Stands in for a span that is not recorded, so that `run.envelope()` still works.
        self._shadow: record.Span | None = None
        self._context: Context = Context()
        self._token: Any = None
        self._started = self._ended = False
        self._start_ns = 0

    def __enter__(self) -> Self:
        if self._started:
            raise RuntimeError(f"{self._name!r} was already entered; make a new one for each block")
        self._start()
        self._token = context.attach(self._context)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        wrapping.detach(self._token)
        self._token = None
        self._end(error)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.__exit__(kind, error, traceback)

    def __call__(self, function: Function) -> Function:
        template = self._for_function(function)

        def begin(args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Scope":
            scope = copy.copy(template)
            scope._start()
            scope._guarded(scope._on_arguments, args, kwargs)
            return scope

        return wrapping.wrap(function, begin)

    # What subclasses fill in.

    def _for_function(self, function: Callable[..., Any]) -> Self:
        return self

    def _check(self, parent: Context) -> Context:
        """Validate, and return the context to start the span in."""
        return parent

    def _on_start(self) -> None:
        pass

    def _on_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        pass

    def _on_item(self, item: Any) -> None:
        """A generator yielded this."""

    def _on_result(self, result: Any) -> None:
        pass

    def _on_end(self, error: BaseException | None) -> None:
        pass

    # The life itself.

    def _guarded(self, action: Callable[..., None], *args: Any) -> None:
        try:
            action(*args)
        except Exception:
            state.log_failure(action.__name__)

    def _start(self) -> None:
        self._context = self._check(context.get_current())
        self._started = True
        self._guarded(self._open_span)
        self._guarded(self._on_start)

    def _open_span(self) -> None:
        self._outer = outer = current_scope(self._context)
        is_run = self._run_spans is not None
        if not is_run and outer is not None:
            self._run_spans = outer._run_spans
        parent, now = self._context, state.clock()
        self._start_ns = now
        self._context = context.set_value(_SCOPE, self, parent)
        # Sinks run suppressed: a traced function called by one would feed it runs for ever.
        if not context.get_value(context._SUPPRESS_INSTRUMENTATION_KEY, parent):
            self._span = run_processor().tracer.start_span(
                self._name, parent, attributes=self._attributes, start_time=now
            )
        self._context = trace.set_span_in_context(self._span, self._context)
        if self._run_spans is None:
            return
        if not isinstance(self._span, ReadableSpan):
            self._shadow = self._new_shadow(None if is_run else outer, now)
            self._run_spans.add(self._shadow)
        elif is_run:
            self._run_spans.add(self._span)  # the processor adds its descendants

    def _new_shadow(self, outer: "Scope | None", now: int) -> record.Span:
        own = self._span.get_span_context()
        trace_id, parent_id = f"{own.trace_id:032x}" if own.is_valid else os.urandom(16).hex(), ""
        if outer is not None:
            trace_id, parent_id = outer._ids
        attributes = clean_value(self._attributes)
        name = clean_text(self._name)
        span_id = os.urandom(8).hex()
        return record.Span(trace_id, span_id, parent_id, name, now, record.OPEN, attributes)

    def _reentry(self) -> Context:
        """A context for starting spans under this one from elsewhere, even after it has ended."""
        return self._context or trace.set_span_in_context(
            self._span, context.set_value(_SCOPE, self, Context())
        )

    @property
    def _ids(self) -> tuple[str, str]:
        if self._shadow is not None:
            return self._shadow.trace_id, self._shadow.span_id
        own = self._span.get_span_context()
        return f"{own.trace_id:032x}", f"{own.span_id:016x}"

    def _set(self, attributes: Attributes) -> None:
        if self._shadow is not None:
            self._shadow.attributes = self._shadow.attributes | clean_value(attributes)
        self._span.set_attributes(attributes)

    def _end(self, error: BaseException | None) -> None:
        if self._ended:
            return
        # Closing a generator early and a clean exit are not failures.
        if isinstance(error, GeneratorExit):
            self._guarded(lambda _: self._set({koji.CANCELLED: True}), error)
        if isinstance(error, GeneratorExit) or (isinstance(error, SystemExit) and not error.code):
            error = None
        self._guarded(self._on_end, error)
        self._ended = True
        self._guarded(self._close_span, error)
        # The context refers back to this scope; without that cycle, memory is freed at once.
        self._context = Context()

    def _close_span(self, error: BaseException | None) -> None:
        span, now = self._span, state.clock()
        if isinstance(span, ReadableSpan) and span.dropped_attributes:
            self._restore_identity()
        if error is not None:
            message = description = type(error).__name__
            with suppress(Exception):
                if said := clean_text(str(error)):
                    message, description = said, f"{description}: {said}"
                span.record_exception(error, {"exception.message": message}, now)
            span.set_status(StatusCode.ERROR, description)
            if self._shadow is not None:
                self._shadow.status, self._shadow.status_message = record.STATUS_ERROR, message
        elif isinstance(span, ReadableSpan) and span.status.is_unset:
            span.set_status(StatusCode.OK)
        if self._shadow is not None:
            self._shadow.end_ns = now
        span.end(now)

    def _restore_identity(self) -> None:
        """Past its limit, an older SDK evicts the first attributes, which say what the span is."""
        self._set(self._attributes)
