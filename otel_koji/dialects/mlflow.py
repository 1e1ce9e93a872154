"""MLflow's own attributes, in which even a string is written as JSON."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    GUARDRAIL,
    LLM,
    RERANKER,
    RETRIEVER,
    TOOL,
    Content,
    Evidence,
    Facts,
    amount,
)
from otel_koji.spans.record import Span
from otel_koji.spans.values import parse_object

_TYPE = "mlflow.spanType"
_INPUTS, _OUTPUTS = "mlflow.spanInputs", "mlflow.spanOutputs"
_KINDS = {
    "CHAT_MODEL": LLM,
    "LLM": LLM,
    "EMBEDDING": EMBEDDING,
    "AGENT": AGENT,
    "TOOL": TOOL,
    "RETRIEVER": RETRIEVER,
    "RERANKER": RERANKER,
    "GUARDRAIL": GUARDRAIL,
}

MARKERS = frozenset({_TYPE})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    facts = Facts(_KINDS.get(messages.unquoted(attributes, _TYPE) or "", CHAIN))
    if facts.kind in (LLM, EMBEDDING):
        facts.model = messages.unquoted(attributes, "mlflow.llm.model")
        facts.request_model = messages.unquoted(attributes, "model")
        facts.provider = messages.unquoted(attributes, "mlflow.llm.provider")
        facts.cost_usd = amount(parse_object(attributes.get("mlflow.llm.cost")), "total_cost")
        evidence.reply = attributes.get(_OUTPUTS)
    return facts


def read_content(span: Span) -> Content:
    attributes = span.attributes
    content = Content(
        messages.unquoted(attributes, _INPUTS), messages.unquoted(attributes, _OUTPUTS)
    )
    if _KINDS.get(messages.unquoted(attributes, _TYPE) or "") not in (TOOL, RETRIEVER):
        content.input_messages = messages.from_json(content.input)
        content.output_messages = messages.answer_in(content.output)
    return content
