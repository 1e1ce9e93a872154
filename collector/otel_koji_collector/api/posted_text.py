"""Text that is posted outside a span gets the same screening, by travelling in one."""

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.formats import Row
from otel_koji.settings import Settings
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import dump_json, json_safe, parse_object


def screen_label(label: str, settings: Settings) -> str:
    """A name: masked unless content is kept, but never dropped."""
    return str(_screened({koji.AGENT_ID: label}, settings).attributes[koji.AGENT_ID])


def screen_content(text: str | None, settings: Settings) -> str | None:
    screened: str | None = _screened({"output.value": text}, settings).attributes.get(
        "output.value"
    )
    return screened


def screen_object(fields: Row | None, settings: Settings) -> tuple[Row | None, tuple[str, ...]]:
    """Masked value by value, or left with its numbers alone; and the PII that was found."""
    if fields is None:
        return None, ()
    span = _screened({koji.STAGE_SUMMARY: dump_json(json_safe(fields)).decode()}, settings)
    return parse_object(span.attributes[koji.STAGE_SUMMARY]), span.pii


def _screened(attributes: Attributes, settings: Settings) -> Span:
    return core.screen([Span("", "", "", "", 0, 0, attributes)], settings, tenant=None)[0]
