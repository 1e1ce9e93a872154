"""Apply the privacy settings to text that is posted to the API outside a span.

Each function puts the text in a temporary span, so that the same rules apply as to spans.
"""

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.formats import Row
from otel_koji.settings import Settings
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import dump_json, json_safe, parse_object


def screen_label(label: str, settings: Settings) -> str:
    """Return a name with its PII masked, unless content is kept. A name is never dropped."""
    return str(_screened({koji.AGENT_ID: label}, settings).attributes[koji.AGENT_ID])


def screen_content(text: str | None, settings: Settings) -> str | None:
    """Return a prompt or an answer as the content setting allows: kept, masked, or None."""
    screened: str | None = _screened({"output.value": text}, settings).attributes.get(
        "output.value"
    )
    return screened


def screen_object(fields: Row | None, settings: Settings) -> tuple[Row | None, tuple[str, ...]]:
    """Return a JSON object as the content setting allows, and the kinds of PII found in it.

    Each value is masked separately. If content is dropped, only the numbers remain.
    """
    if fields is None:
        return None, ()
    span = _screened({koji.STAGE_SUMMARY: dump_json(json_safe(fields)).decode()}, settings)
    return parse_object(span.attributes[koji.STAGE_SUMMARY]), span.pii


def _screened(attributes: Attributes, settings: Settings) -> Span:
    return core.screen([Span("", "", "", "", 0, 0, attributes)], settings, tenant=None)[0]
