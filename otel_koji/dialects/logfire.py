"""Logfire, where a log line is a span and a span's name is a template."""

from otel_koji.dialects.facts import PLUMBING, STREAM_END, Content, Evidence, Facts, amount
from otel_koji.spans.record import Span

_TYPE = "logfire.span_type"

MARKERS = frozenset({_TYPE})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    if attributes[_TYPE] != "span":
        seconds = amount(attributes, "duration")
        if seconds is not None and "gen_ai.request.model" in attributes:
            return Facts(role=STREAM_END, stream_ms=seconds * 1000)
        return Facts(role=PLUMBING)
    # The step is named by the message's template, which is the same in every run.
    message = attributes.get("logfire.msg") if "{request_data" in span.name else None
    return Facts(step=message if type(message) is str else None)


def read_content(span: Span) -> Content:
    return Content()
