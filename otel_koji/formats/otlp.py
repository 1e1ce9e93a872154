"""A run's spans as one line of OTLP/JSON, which Jaeger's upload and otelcol read."""

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.formats import Row
from otel_koji.runs.model import Run
from otel_koji.spans.otlp_json import write_request
from otel_koji.spans.record import Span


def rows(run: Run) -> list[Row]:
    return [write_request(_with_findings(node.sent or node.span) for node in run.nodes)]


def _with_findings(span: Span) -> Span:
    """Masked text can no longer show what was found in it, so the flag travels with the span."""
    if not span.pii:
        return span
    return replace(span, attributes=span.attributes | {koji.PII: list(span.pii)})
