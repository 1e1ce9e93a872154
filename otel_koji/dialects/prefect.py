"""Prefect, which ends the name of each run of a task with three random characters."""

import re

from otel_koji.dialects.facts import Content, Evidence, Facts
from otel_koji.spans.record import Span

_TYPE = "prefect.run.type"
_SUFFIX = re.compile(r"-[0-9a-f]{3}$")

MARKERS = frozenset({_TYPE})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    return Facts(step=_SUFFIX.sub("", span.name) if span.attributes[_TYPE] == "task" else None)


def read_content(span: Span) -> Content:
    return Content()
