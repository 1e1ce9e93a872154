"""`score()`. A score is sent as a span, so it reaches the store in the same way as other spans."""

import os
import re

from opentelemetry import trace
from opentelemetry.context import Context

from otel_koji import attributes as koji
from otel_koji.process_state import logger, state
from otel_koji.runs.assembly import KOJI_ID
from otel_koji.runs.model import run_id
from otel_koji.tracing.provider import run_processor
from otel_koji.tracing.stages import PipelineRun


def score(run: PipelineRun | str, score: float, *, scored_by: str = "sdk") -> None:
    """Give a run a quality score from 0 to 1, before or after its spans are stored.

    `run` is the object that `pipeline()` returned, a `trc_` id or an OTel trace id. Scoring again
    overwrites the earlier score.
    """
    if not isinstance(score, int | float) or not 0 <= score <= 1:
        raise ValueError(f"a score is a number from 0 to 1, not {score!r}")
    if isinstance(run, PipelineRun):
        run._require_started()
        target = run_id(*run._ids)
    elif not KOJI_ID.fullmatch(target := str(run).lower()) and not re.fullmatch(
        "[0-9a-f]{32}|[0-9a-f]{48}", target
    ):
        raise ValueError(f"{run!r} is neither a trc_ id nor an OTel trace id")
    # The score gets a trace of its own. Its parent is marked as sampled, so that parent-based
    # samplers keep the span.
    parent = trace.SpanContext(
        int.from_bytes(os.urandom(16)),
        int.from_bytes(os.urandom(8)),
        is_remote=True,
        trace_flags=trace.TraceFlags(trace.TraceFlags.SAMPLED),
    )
    attributes: dict[str, str | float] = {
        koji.SCORE_TARGET: target,
        koji.SCORE_VALUE: float(score),
        koji.SCORE_BY: str(scored_by),
    }
    within = trace.set_span_in_context(trace.NonRecordingSpan(parent), Context())
    span = run_processor().tracer.start_span(
        "score", within, attributes=attributes, start_time=state.clock()
    )
    if not span.is_recording():
        logger.warning("the score of %s went nowhere: tracing is off; call configure()", target)
    span.end(state.clock())
