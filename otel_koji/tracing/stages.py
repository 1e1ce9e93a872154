"""`pipeline()` and `stage()`, which mark a run and its stages in an application's code."""

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from functools import cache
from typing import Any

from msgspec.structs import replace
from openinference.semconv.trace import OpenInferenceSpanKindValues as Kind
from openinference.semconv.trace import SpanAttributes as OI
from opentelemetry import context
from opentelemetry.context import Context
from opentelemetry.sdk.trace import ReadableSpan

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.dialects.labels import MAX_KEY, MAX_LABELS
from otel_koji.formats.koji import trace as trace_object
from otel_koji.process_state import logger, state
from otel_koji.runs.assembly import koji_id
from otel_koji.runs.catalog import KOJI
from otel_koji.spans.record import Attributes
from otel_koji.spans.sdk import read_span
from otel_koji.spans.values import clean_text, dump_json
from otel_koji.tracing.provider import RunSpans
from otel_koji.tracing.recording import plain
from otel_koji.tracing.scope import Scope, current_scope

_CHAIN = {OI.OPENINFERENCE_SPAN_KIND: Kind.CHAIN.value}


class PipelineRun(Scope):
    """One run, as returned by `pipeline()`. Use it as a `with` block or as a decorator."""

    def __init__(self, name: str, catalog: tuple[str, ...] | None, attributes: Attributes) -> None:
        super().__init__(name, attributes)
        self._catalog = catalog
        self._stage_attributes: Attributes = {}

    @property
    def trace_id(self) -> str:
        """The run's `trc_` id."""
        self._require_started()
        run_key = self._attributes.get(koji.RUN_KEY)
        return koji_id(*self._ids, run_key, state.current_settings().long_ids)

    def stage(self, name: str) -> "StageScope":
        """Return a stage of this run, which can be used from any thread or task."""
        self._require_known(name)
        return StageScope(name, self, pinned=True)

    def skip(self, name: str, reason: str) -> None:
        """Record that a stage was left out, with a short reason such as `no_classify_config`."""
        self.stage(name)._skip(reason)

    def envelope(self) -> dict[str, Any]:
        """Return the envelope's `trace` object. Inside the block, its status is `running`."""
        self._require_started()
        assert self._run_spans is not None
        settings = state.current_settings()
        spans = [
            read_span(span) if isinstance(span, ReadableSpan) else replace(span)
            for span in list(self._run_spans.spans)
        ]
        runs = core.derive(core.screen(spans, settings), settings)
        run = next((run for run in runs if run.root_id == self._ids[1]), None)
        if run is None:
            # The SDK's attribute limit is so low that it dropped the attribute that marks the run.
            # Restore the run's attributes and derive it again.
            spans[0].attributes = dict(self._attributes)
            run = core.derive(core.screen(spans, settings), settings)[0]
        return trace_object(run)

    def _require_started(self) -> None:
        if not self._started:
            raise RuntimeError("the run has not begun; use it as `with pipeline(...) as run:`")

    def _require_known(self, name: str) -> None:
        if self._catalog is not None and name not in self._catalog:
            raise ValueError(
                f"stage {name!r} is not in the catalogue ({', '.join(self._catalog)}). Declare "
                "your own with pipeline(..., catalog=[...]), or allow any with catalog=None."
            )

    def _check(self, parent: Context) -> Context:
        self._run_spans = RunSpans()
        if state.run_keys is not None and koji.RUN_KEY not in self._attributes:
            self._attributes = self._attributes | {koji.RUN_KEY: next(state.run_keys)}
        for key in (OI.SESSION_ID, OI.USER_ID):
            # OpenInference's instrumentors read these from the context.
            if key in self._attributes:
                parent = context.set_value(key, self._attributes[key], parent)
        return parent

    def _on_start(self) -> None:
        repeated = (koji.RUN_KEY, koji.RUN_CATALOG, koji.RUN_PLAN, koji.AGENT_ID, koji.REQUEST_ID)
        self._stage_attributes = {k: v for k, v in self._attributes.items() if k in repeated}
        self._stage_attributes[koji.RUN_ID] = self._ids[1]

    def _on_end(self, error: BaseException | None) -> None:
        if error is not None:
            marks = [vars(cause).pop(self._error_mark, "") for cause in _causes(error)]
            self._set({koji.FAILED_STAGE: next(filter(None, marks), "")})

    @property
    def _error_mark(self) -> str:
        """The name of the attribute that this run's stages set on an exception.

        Its value is plain text, because applications may serialise their exceptions' attributes.
        """
        return f"__otel_koji_{self._ids[1]}__"


class StageScope(Scope):
    """One stage, as returned by `stage()`. Use it as a `with` block or as a decorator."""

    def __init__(self, name: str, run: PipelineRun | None, *, pinned: bool) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError('a stage needs a name, as in stage("extract")')
        super().__init__(clean_text(name), {})
        self._run, self._pinned = run, pinned
        self._summary: dict[str, Any] = {}
        self._skip_reason: str | None = None

    def summary(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        """Add keys to the stage's `summary_json`. Values may be nested."""
        self._guarded(self._add_summary, values or {}, more)

    def _add_summary(self, *parts: Mapping[str, Any]) -> None:
        added = {clean_text(str(key)): plain(v) for part in parts for key, v in part.items()}
        self._summary = self._summary | added
        if self._started:
            self._set({koji.STAGE_SUMMARY: dump_json(self._summary).decode()})

    def _skip(self, reason: str) -> None:
        self._skip_reason = clean_text(str(reason)) or "not_run"
        self._start()
        self._end(None)

    def _check(self, parent: Context) -> Context:
        surrounding = _run_of(current_scope(parent))
        made_in = self._run if self._run and not self._run._ended else None
        self._run = run = self._run if self._pinned else surrounding or made_in
        # Set the summary attribute now, before other attributes can use up the SDK's limit.
        self._attributes = {koji.STAGE_NAME: self._name, **_CHAIN}
        self._attributes[koji.STAGE_SUMMARY] = dump_json(self._summary).decode()
        if self._skip_reason:
            self._attributes[koji.STAGE_SKIP_REASON] = self._skip_reason
        if run is None:
            _note_stage_without_run()
            return parent
        run._require_started()
        run._require_known(self._name)
        self._attributes |= run._stage_attributes
        return parent if surrounding is run else run._reentry()

    def _on_end(self, error: BaseException | None) -> None:
        if error is not None and self._run is not None and not self._run._ended:
            # Put the stage's id on the exception, so that the run knows which stage's error reached
            # it. The innermost stage sets it first.
            vars(error).setdefault(self._run._error_mark, self._ids[1])

    def _restore_identity(self) -> None:
        self._set(self._attributes | {koji.STAGE_SUMMARY: dump_json(self._summary).decode()})


def pipeline(
    name: str,
    *,
    catalog: Sequence[str] | None = KOJI,
    plan: Sequence[str] | None = None,
    run_key: str | None = None,
    agent_id: str | None = None,
    request_id: str | None = None,
    session_id: str | None = None,
    user_id: str | None = None,
    version: str | None = None,
    labels: Mapping[str, object] | None = None,
) -> PipelineRun:
    """Start one run of a pipeline, as a `with` block or a decorator.

    `catalog` lists the allowed stage names: Koji's by default, your own, or None for any name.
    `plan` lists the stages meant to run this time. `run_key` keeps the `trc_` id the same across
    retries. Runs can be filtered and grouped by `labels`, such as a customer or a feature.
    """
    if not isinstance(name, str):
        raise ValueError('a pipeline needs a name, as in pipeline("invoice")')
    names = None if catalog is None else _stage_names("catalog", catalog)
    attributes: Attributes = {koji.PIPELINE_NAME: clean_text(name), **_CHAIN}
    attributes[koji.RUN_CATALOG] = koji.KOJI_CATALOG if names == KOJI else names or koji.NO_CATALOG
    optional = {
        koji.RUN_KEY: run_key,
        koji.AGENT_ID: agent_id,
        koji.AGENT_VERSION: version,
        koji.REQUEST_ID: request_id,
        OI.SESSION_ID: session_id,
        OI.USER_ID: user_id,
    }
    attributes |= {key: clean_text(str(v)) for key, v in optional.items() if v is not None}
    if labels is not None:
        attributes |= _label_attributes(labels)
    run = PipelineRun(clean_text(name), names, attributes)
    if plan:
        attributes[koji.RUN_PLAN] = _stage_names("plan", plan)
        for planned in attributes[koji.RUN_PLAN]:
            run._require_known(planned)
    return run


def current_run() -> PipelineRun | None:
    """Return the run that the calling code is inside, or None."""
    return _run_of(current_scope())


def stage(name: str) -> StageScope:
    """Mark a stage of the current run. As a decorator, it finds the run at each call."""
    return StageScope(name, current_run(), pinned=False)


def skip(name: str, reason: str) -> None:
    """Record that a stage of the current run was left out."""
    stage(name)._skip(reason)


def summary(values: Mapping[str, Any] | None = None, /, **more: Any) -> None:
    """Add keys to the `summary_json` of the current stage. Outside one, it does nothing."""
    scope = current_scope()
    while scope is not None and not isinstance(scope, StageScope | PipelineRun):
        scope = scope._outer
    if isinstance(scope, StageScope):
        scope.summary(values, **more)


def _run_of(scope: Scope | None) -> PipelineRun | None:
    while scope is not None and not isinstance(scope, PipelineRun):
        scope = scope._outer
    return scope


def _stage_names(what: str, names: Sequence[str]) -> tuple[str, ...]:
    if names is KOJI:
        return KOJI
    listed = () if isinstance(names, str) else tuple(names)
    if not listed or not all(name and isinstance(name, str) for name in listed):
        raise ValueError(f"{what} must be a list of stage names")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{what} names a stage twice")
    return listed


def _label_attributes(labels: Mapping[str, object]) -> Attributes:
    """Return labels as span attributes.

    Labels often come from a request, so a label past a limit is left out or cut, not refused.
    """
    if not isinstance(labels, Mapping):
        raise ValueError('labels must be a mapping, as in labels={"customer": "acme"}')
    attributes: Attributes = {}
    for key, value in labels.items():
        if value is None:
            continue
        if not isinstance(key, str) or not 0 < len(key) <= MAX_KEY or len(attributes) == MAX_LABELS:
            _note_label_left_out()
            continue
        value = value.value if isinstance(value, Enum) else value
        spelled = str(value).lower() if isinstance(value, bool) else str(value)
        attributes[koji.LABEL_PREFIX + clean_text(key)] = clean_text(spelled)
    return attributes


@cache
def _note_label_left_out() -> None:
    logger.warning(
        "a label was left out: a run has at most %d, each named by text of 1 to %d characters",
        MAX_LABELS,
        MAX_KEY,
    )


def _causes(error: BaseException) -> Iterator[BaseException]:
    """Yield the error, then every error that it groups or was caused by."""
    queue, seen = [error], {id(error)}
    for current in queue:
        yield current
        grouped = current.exceptions if isinstance(current, BaseExceptionGroup) else ()
        for cause in (*grouped, current.__cause__, current.__context__):
            if cause is not None and id(cause) not in seen:
                seen.add(id(cause))
                queue.append(cause)


@cache
def _note_stage_without_run() -> None:
    logger.warning(
        "a stage ran outside any pipeline(); in another thread, use run.stage(...) or "
        "contextvars.copy_context().run"
    )
