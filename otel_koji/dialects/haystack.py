"""Haystack's own tracer. Figures exist only with content tracing on, inside the outputs."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    LLM,
    NODE,
    RERANKER,
    RETRIEVER,
    TOOL,
    TURN,
    Content,
    Evidence,
    Facts,
    text,
)
from otel_koji.spans.record import Span

_COMPONENT = "haystack.component.name"
_TOOL = "haystack.tool.name"
_CLASS_KINDS = {"Generator": LLM, "Embedder": EMBEDDING, "Retriever": RETRIEVER, "Ranker": RERANKER}
# These embed in the process: no call is made, and none is billed.
_LOCAL_CLASSES = ("SentenceTransformers", "Fastembed", "Optimum", "Instructor")
_SPAN_KINDS = {
    "haystack.pipeline.run": CHAIN,
    "haystack.async_pipeline.run": CHAIN,
    "haystack.agent.run": AGENT,
    "haystack.agent.step": TURN,
    "haystack.agent.step.llm": LLM,
    "haystack.agent.step.tool": TOOL,
}

MARKERS = frozenset({_COMPONENT, _TOOL})
# Without content tracing, some of its spans have no attribute at all.
SPAN_NAMES = frozenset(_SPAN_KINDS)


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    facts = Facts(_SPAN_KINDS.get(span.name, CHAIN), text(attributes, _COMPONENT, _TOOL))
    if _COMPONENT in attributes:
        name = text(attributes, "haystack.component.type") or ""
        kinds = (kind for ending, kind in _CLASS_KINDS.items() if name.endswith(ending))
        facts.kind = CHAIN if name.startswith(_LOCAL_CLASSES) else next(kinds, CHAIN)
        facts.role = NODE
        if name.startswith("Ollama"):
            facts.provider = "ollama"
    if facts.kind in (LLM, EMBEDDING):
        evidence.reply = attributes.get(f"{_prefix(span)}.output")
    return facts


def _prefix(span: Span) -> str:
    return span.name.removesuffix(".run").replace("async_", "")


def read_content(span: Span) -> Content:
    prefix = _prefix(span)
    given = messages.as_text(span.attributes, f"{prefix}.input", f"{prefix}.input_data")
    result = messages.as_text(span.attributes, f"{prefix}.output", f"{prefix}.output_data")
    if prefix == "haystack.pipeline":
        result = None  # every component's output; the last call's answer reads better
    return Content(given, result, messages.from_json(given), messages.answer_in(result))
