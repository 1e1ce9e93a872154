"""LangSmith's OpenTelemetry export. Its text and its replies are under `gen_ai.*` keys."""

from otel_koji.dialects.facts import CHAIN, NODE, PLUMBING, Content, Evidence, Facts, text
from otel_koji.dialects.openinference import GRAPH_ENDS
from otel_koji.spans.record import Span

_KIND = "langsmith.span.kind"
_SAME_KINDS = ("llm", "embedding", "tool", "retriever", "prompt")

MARKERS = frozenset({_KIND})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    kind = (text(attributes, _KIND) or "").lower()
    facts = Facts(kind if kind in _SAME_KINDS else CHAIN)
    if span.name in GRAPH_ENDS:
        facts.role = PLUMBING
    elif facts.kind == CHAIN and attributes.get("langsmith.metadata.langgraph_node") == span.name:
        facts.role = NODE
    # Its gen_ai.system is a guess from the model's name.
    facts.provider = text(attributes, "langsmith.metadata.ls_provider")
    facts.request_model = text(attributes, "langsmith.metadata.ls_model_name")
    return facts


def read_content(span: Span) -> Content:
    return Content()
