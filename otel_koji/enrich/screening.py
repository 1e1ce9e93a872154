"""The intake step: flag PII on a span, then keep, mask or drop its content.

Every host screens a span once, before any store, sink or forwarder sees it.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.enrich.dropping import with_figures_of, without_content
from otel_koji.enrich.pii import Detector
from otel_koji.runs.assembly import hashed_key
from otel_koji.spans.record import Attributes, Origin, Span
from otel_koji.spans.values import json_text, parse_json, parse_object

_SHORTEST_FINDING = 4
# Values that describe the software or its servers, where 1.2.3.4 is no person's address.
_NOT_PERSONAL = re.compile(
    r"(.*[._])?(version|mime_type)|server\.address|host\.ip|net\.host\.(ip|name)"
    r"|network\.local\.address|k8s\.pod\.ip|openinference\.span\.kind"
    r"|koji\.(run\.id|pipeline\.failed_stage)"  # a span id can pass for a card number
)
_JSON_ATTRIBUTES = (koji.STAGE_SUMMARY, koji.ENVELOPE)


def screen(
    spans: Iterable[Span], detector: Detector, content: str, labels: Sequence[str] = ()
) -> list[Span]:
    """Return the spans with `pii` set. Those whose content changes are copies."""
    screened = []
    origin = clean_origin = Origin()
    origin_pii: set[str] = set()
    for span in spans:
        if span.origin is not origin:
            origin = clean_origin = span.origin
            origin_pii = _categories([], (origin.resource, origin.scope_attributes), detector)
            if origin_pii and content != "keep":
                clean_origin = replace(
                    origin,
                    resource=_masked(origin.resource, detector),
                    scope_attributes=_masked(origin.scope_attributes, detector),
                )
        groups = [span.attributes]
        texts = [span.name, span.status_message, span.trace_state]
        if span.events or span.links:
            groups += [part.attributes for part in (*span.events, *span.links)]  # type: ignore[attr-defined]
            texts += [event.name for event in span.events]
        found = _categories(texts, groups, detector)
        if content == "drop":
            span = _rewritten(without_content(span, labels), detector, clean_origin)
        elif content == "redact" and (found or origin_pii):
            span = with_figures_of(span, _rewritten(span, detector, clean_origin))
        if koji.PII in span.attributes:  # an earlier hop found these, and may have masked them
            found.update(_claimed(span.attributes[koji.PII]))
        if found:
            span.pii = tuple(sorted(found.union(span.pii)))
        screened.append(span)
    return screened


def _claimed(value: Any) -> list[str]:
    names = parse_json(value)
    return [n[:40] for n in names[:20] if isinstance(n, str)] if isinstance(names, list) else []


@lru_cache(maxsize=4096)
def _may_be_personal(key: str) -> bool:
    return not _NOT_PERSONAL.fullmatch(key)


def _categories(texts: list[str], groups: Iterable[Attributes], detector: Detector) -> set[str]:
    for attributes in groups:
        for key, value in attributes.items():
            kind = type(value)
            if kind is str:
                if len(value) >= _SHORTEST_FINDING and _may_be_personal(key):
                    texts.append(value)
            elif kind is list or kind is dict or kind is bytes:
                _collect_text(value, texts)
        if "@" in "".join(attributes):
            texts += [key for key in attributes if "@" in key]
    return detector.categories(texts)


def _collect_text(value: Any, texts: list[str]) -> None:
    if isinstance(value, str):
        texts.append(value)
    elif isinstance(value, bytes):
        texts.append(value.decode("latin-1"))
    elif isinstance(value, list | dict):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _collect_text(item, texts)


def _rewritten(span: Span, detector: Detector, origin: Origin) -> Span:
    redact = detector.redact
    return replace(
        span,
        origin=origin,
        name=redact(span.name),
        status_message=redact(span.status_message),
        trace_state="" if detector.find(span.trace_state) else span.trace_state,
        attributes=_masked(span.attributes, detector),
        events=tuple(
            replace(event, name=redact(event.name), attributes=_masked(event.attributes, detector))
            for event in span.events
        ),
        links=tuple(replace(x, attributes=_masked(x.attributes, detector)) for x in span.links),
    )


def _masked(attributes: Attributes, detector: Detector) -> Attributes:
    masked = {}
    for key, value in attributes.items():
        if key in _JSON_ATTRIBUTES and (parsed := parse_object(value)):
            # Masked value by value, so that it stays JSON.
            value = json_text(_mask_value(parsed, detector.redact, numbers=True))
        elif key == koji.RUN_KEY and isinstance(value, str) and detector.find(value):
            value = hashed_key(value)  # a marker would give every such run the same id
        elif _may_be_personal(key) or not isinstance(value, str):
            value = _mask_value(value, detector.redact)
        masked[detector.redact(key) if "@" in key else key] = value
    return masked


def _mask_value(value: Any, redact: Callable[[str], str], numbers: bool = False) -> Any:
    if isinstance(value, str):
        return redact(value)
    if isinstance(value, bytes):
        return redact(value.decode("latin-1")).encode("latin-1")
    if isinstance(value, list):
        return [_mask_value(item, redact, numbers) for item in value]
    if isinstance(value, dict):
        return {redact(key): _mask_value(item, redact, numbers) for key, item in value.items()}
    if numbers and type(value) is int and (masked := redact(str(value))) != str(value):
        return masked
    return value
