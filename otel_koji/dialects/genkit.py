"""Genkit, whose keys have colons and whose figures are all inside JSON."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    CHAIN,
    EMBEDDING,
    FAILED,
    LLM,
    NODE,
    PLUMBING,
    RERANKER,
    RETRIEVER,
    TOOL,
    Content,
    Evidence,
    Facts,
    text,
)
from otel_koji.spans.record import Span

_TYPE, _SUBTYPE = "genkit:type", "genkit:metadata:subtype"
_INPUT, _OUTPUT = "genkit:input", "genkit:output"
_KINDS = {
    "model": LLM,
    "embedder": EMBEDDING,
    "tool": TOOL,
    "retriever": RETRIEVER,
    "reranker": RERANKER,
}
_ROLES = {"flowStep": NODE, "util": PLUMBING, "promptTemplate": PLUMBING}

MARKERS = frozenset({_TYPE})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    subtype = text(attributes, _SUBTYPE) or ""
    facts = Facts(
        _KINDS.get(subtype, CHAIN),
        role=_ROLES.get(text(attributes, _TYPE) or "") or _ROLES.get(subtype),
        outcome=FAILED if attributes.get("genkit:state") == "error" else None,
    )
    if facts.kind in (LLM, EMBEDDING):
        facts.request_model = text(attributes, "genkit:name") or span.name
        evidence.reply = attributes.get(_OUTPUT)
    return facts


def read_content(span: Span) -> Content:
    attributes = span.attributes
    content = Content(messages.unquoted(attributes, _INPUT), messages.unquoted(attributes, _OUTPUT))
    if attributes.get(_SUBTYPE) == "model" or attributes.get(_TYPE) == "util":
        content.input_messages = messages.from_json(content.input)
        content.output_messages = messages.answer_in(content.output)
    return content
