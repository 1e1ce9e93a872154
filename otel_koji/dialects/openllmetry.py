"""OpenLLMetry's workflows, tasks and tools. Its model calls are `gen_ai.*` spans."""

from otel_koji.dialects.facts import AGENT, CHAIN, NODE, TOOL, Content, Evidence, Facts, text
from otel_koji.dialects.messages import as_text, unquoted
from otel_koji.spans.record import Span

_KIND = "traceloop.span.kind"
_KINDS = {"workflow": CHAIN, "task": CHAIN, "agent": AGENT, "tool": TOOL}
_NO_ARGUMENTS = '{"args": [], "kwargs": {}}'

MARKERS = frozenset({_KIND})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    step = text(attributes, "traceloop.entity.name")
    is_node = step and step == attributes.get("traceloop.association.properties.langgraph_node")
    step = step and step.rpartition("<locals>.")[2]  # it names a task by the function's path
    return Facts(_KINDS.get(text(attributes, _KIND) or ""), step, NODE if is_node else None)


def read_content(span: Span) -> Content:
    given = as_text(span.attributes, "traceloop.entity.input")
    return Content(
        None if given == _NO_ARGUMENTS else given,
        unquoted(span.attributes, "traceloop.entity.output"),
    )
