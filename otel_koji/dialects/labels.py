"""A run's labels: those that `pipeline(labels=...)` set, and the keys that the user chose."""

from collections.abc import Iterable, Sequence
from typing import Any

from otel_koji import attributes as koji
from otel_koji.errors import BadInput
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

MAX_LABELS = 16
MAX_KEY = 64
MAX_VALUE = 128
# Where frameworks put the application's metadata: flattened under a prefix, or as one object.
METADATA_PREFIXES = (
    "metadata.",
    "langsmith.metadata.",
    "langfuse.trace.metadata.",
    "langfuse.observation.metadata.",
    "traceloop.association.properties.",
    "ai.telemetry.metadata.",
    "mastra.metadata.",
    "lmnr.association.properties.",
)
METADATA_OBJECTS = ("metadata", "langfuse.trace.metadata", "langfuse.observation.metadata")


def label_keys(keys: Iterable[str]) -> tuple[str, ...]:
    chosen = tuple(
        sorted({key.strip() for key in ([keys] if isinstance(keys, str) else keys)} - {""})
    )
    if len(chosen) > MAX_LABELS or any(len(key) > MAX_KEY for key in chosen):
        raise BadInput(f"give at most {MAX_LABELS} labels, each of at most {MAX_KEY} characters")
    return chosen


def read_labels(spans: Sequence[Span], keys: Sequence[str]) -> dict[str, str]:
    """Return a run's labels, each from the first span that has it, else from the resource."""
    found: dict[str, str] = {}
    for name, value in spans[0].attributes.items():
        if name.startswith(koji.LABEL_PREFIX) and len(found) < MAX_LABELS:
            key = name.removeprefix(koji.LABEL_PREFIX)[:MAX_KEY]
            if key and (label := _spelled(value)):
                found[key] = label
    for key in keys:
        if key not in found:
            groups = (*(span.attributes for span in spans), spans[0].origin.resource)
            if label := next(filter(None, (label_in(group, key) for group in groups)), None):
                found[key] = label
    return dict(sorted(found.items())) if found else found


def label_in(attributes: Attributes, key: str) -> str | None:
    for prefix in (koji.LABEL_PREFIX, "", *METADATA_PREFIXES):
        if prefix + key in attributes and (label := _spelled(attributes[prefix + key])):
            return label
    for name in METADATA_OBJECTS:
        held = attributes.get(name)
        if held and (key in held if isinstance(held, str | dict) else False):
            return _spelled(parse_object(held).get(key))
    return None


def _spelled(value: Any) -> str | None:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)[:MAX_VALUE] if isinstance(value, str | int | float) else None
