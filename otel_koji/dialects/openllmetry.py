"""OpenLLMetry's workflows, tasks and tools. Its model calls are `gen_ai.*` spans."""

from otel_koji.dialects.facts import AGENT, CHAIN, TOOL, Content, Facts, text
from otel_koji.dialects.messages import as_text
from otel_koji.spans.record import Attributes, Span

_KIND = "traceloop.span.kind"
_KINDS = {"workflow": CHAIN, "task": CHAIN, "agent": AGENT, "tool": TOOL}

MARKERS = frozenset({_KIND})


def read_facts(span: Span) -> Facts:
    kind = _KINDS.get(text(span.attributes, _KIND) or "")
    return Facts(kind, step=text(span.attributes, "traceloop.entity.name"))


def read_content(attributes: Attributes) -> Content:
    return Content(
        as_text(attributes, "traceloop.entity.input"),
        as_text(attributes, "traceloop.entity.output"),
    )
