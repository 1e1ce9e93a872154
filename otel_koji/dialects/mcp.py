"""The Model Context Protocol's spans."""

from otel_koji.dialects.facts import PLUMBING, TOOL, Content, Evidence, Facts, text
from otel_koji.spans.record import Span

_METHOD = "mcp.method.name"
# Every other method is a handshake, a listing or a notification.
_WORK = ("resources/read", "prompts/get", "sampling/createMessage")

MARKERS = frozenset({_METHOD})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    method = text(span.attributes, _METHOD)
    if method == "tools/call":
        return Facts(TOOL, span.name.partition("tools/call ")[2] or None)
    return Facts(role=None if method in _WORK else PLUMBING)


def read_content(span: Span) -> Content:
    return Content()
