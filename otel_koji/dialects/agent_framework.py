"""The workflows of Microsoft's Agent Framework. Its agents and calls are `gen_ai.*` spans."""

from otel_koji.dialects.facts import CHAIN, NODE, PLUMBING, Content, Evidence, Facts, text
from otel_koji.spans.record import Span

_EXECUTOR = "executor.id"

MARKERS = frozenset({_EXECUTOR, "edge_group.type"})
SPAN_NAMES = frozenset({"message.send", "workflow.build"})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    if span.name.startswith("executor.process"):
        return Facts(CHAIN, text(span.attributes, _EXECUTOR), NODE)
    # Check the scope or the name as well, because other systems have `executor.id` too.
    return Facts(role=None if _EXECUTOR in span.attributes else PLUMBING)


def read_content(span: Span) -> Content:
    return Content()
