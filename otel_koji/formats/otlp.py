"""A run's spans as one line of OTLP/JSON, which Jaeger's upload and otelcol read."""

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.formats import Row
from otel_koji.runs.model import Run
from otel_koji.spans.otlp_json import write_request
from otel_koji.spans.record import Span


def rows(run: Run) -> list[Row]:
    # A span that was made from an event, or as a prompt's root, is made again when this is read.
    sent = (n.sent or n.span for n in run.nodes if n.sent or koji.LOG not in n.span.attributes)
    return [] if run.withdrawn else [write_request(map(_with_findings, sent))]


def _with_findings(span: Span) -> Span:
    """Masked text can no longer show what was found in it, so the flag travels with the span."""
    if not span.pii:
        return span
    return replace(span, attributes=span.attributes | {koji.PII: list(span.pii)})
