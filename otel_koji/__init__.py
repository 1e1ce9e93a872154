"""Record pipeline stages as OpenTelemetry spans, and turn span trees into flat rows.

The names listed here, and those of `otel_koji.testing`, are the whole public API.
"""

from otel_koji.envelope import read_envelope
from otel_koji.processor import KojiSpanExporter, KojiSpanProcessor
from otel_koji.runs.catalog import KOJI
from otel_koji.tracing.kinds import (
    agent_span,
    chain_span,
    embedding_span,
    guardrail_span,
    llm_span,
    reranker_span,
    retrieval_span,
    tool_span,
)
from otel_koji.tracing.provider import configure
from otel_koji.tracing.scoring import score
from otel_koji.tracing.stages import current_run, pipeline, skip, stage, summary

__all__ = [
    "KOJI",
    "KojiSpanExporter",
    "KojiSpanProcessor",
    "agent_span",
    "chain_span",
    "configure",
    "current_run",
    "embedding_span",
    "guardrail_span",
    "llm_span",
    "pipeline",
    "read_envelope",
    "reranker_span",
    "retrieval_span",
    "score",
    "skip",
    "stage",
    "summary",
    "tool_span",
]
