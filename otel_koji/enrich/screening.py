"""Flag PII on a span as it arrives, then keep, mask or drop its content.

Every host screens a span once, before any store, sink or forwarder sees it.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.enrich.dropping import ChosenKeys, with_figures_of, without_content
from otel_koji.enrich.pii.detector import Detector, in_order, masked
from otel_koji.enrich.pii.spelling import Finding
from otel_koji.runs.assembly import hashed_key
from otel_koji.spans.record import Attributes, Origin, Span
from otel_koji.spans.values import json_text, parse_json, parse_object

# Values that describe the software or its servers, where 1.2.3.4 is no person's address.
_NOT_PERSONAL = re.compile(
    r"(.*[._])?(version|mime_type)|server\.address|host\.ip|net\.host\.(ip|name)"
    r"|network\.local\.address|k8s\.pod\.ip|openinference\.span\.kind"
    # Ids are not scanned, because one can look like a card number.
    r"|koji\.(run\.id|pipeline\.failed_stage|original_trace_id|prompt\.id)"
)
# Keys that may say what their value is, as `user.phone` does of bare digits.
_LABEL = re.compile(
    r"(?i)(?:phone|tel|telefono?|mobile|cell|fax|whatsapp|msisdn|contact|ssn|security|card|cc|pwd"
    r"|password|passwd|secret|(?:api|secret|access)[_-]?key|access[_-]?token|authorization)"
    r"[._ -]?(?:number|num|no|nr)?s?$"
)
_LONGEST_KEY = 200
_JSON_ATTRIBUTES = (koji.STAGE_SUMMARY, koji.ENVELOPE)
_NUMBERS = frozenset((int, float, bool))


def screen(
    spans: Iterable[Span],
    detector: Detector,
    content: str,
    chosen: ChosenKeys = ((), ()),
    tenant: str | None = "",
) -> list[Span]:
    """Return the spans with `pii` set. Those whose content changes are copies."""
    screened = list(spans)
    texts = [_texts_of(span) for span in screened]
    distinct: set[str] = set()
    keys: set[str] = set()
    for span, its_texts in zip(screened, texts, strict=True):
        distinct.update(its_texts)
        keys.update(span.attributes)
    findings = _Findings(detector, tenant, distinct)
    telling_keys = {key for key in keys if _is_telling(key)}
    origin = clean_origin = Origin()
    origin_pii = False
    for index, span in enumerate(screened):
        if content != "keep" and span.origin is not origin:
            origin = clean_origin = span.origin
            resource, scope = map(findings.masked, (origin.resource, origin.scope_attributes))
            if origin_pii := (resource, scope) != (origin.resource, origin.scope_attributes):
                clean_origin = replace(origin, resource=resource, scope_attributes=scope)
        found: set[str] = set()
        if findings.is_in_any(texts[index]) or (
            telling_keys and not telling_keys.isdisjoint(span.attributes)
        ):
            found = findings.categories(span)
        if content == "drop":
            span = _rewritten(without_content(span, chosen), findings, clean_origin)
        elif content == "redact" and (found or origin_pii):
            span = with_figures_of(span, _rewritten(span, findings, clean_origin))
        if koji.PII in span.attributes:  # an earlier hop found these, and may have masked them
            found.update(_claimed(span.attributes[koji.PII]))
        if found:
            span.pii = tuple(sorted(found.union(span.pii)))
        screened[index] = span
    return screened


def _texts_of(span: Span) -> list[str]:
    """Return every text of a span that could hold PII.

    Whether a key is exempt is checked later, and only for the few texts that do hold some.
    """
    texts = [span.name, span.status_message, span.trace_state]
    for value in span.attributes.values():
        if type(value) is str:
            texts.append(value)
        elif type(value) not in _NUMBERS:
            _collect(value, texts)
    for event in span.events:
        _collect([event.name, event.attributes], texts)
    for link in span.links:
        _collect(link.attributes, texts)
    return texts


def _collect(value: Any, texts: list[str], key: str = "") -> None:
    if isinstance(value, dict):
        texts += value
        for name, item in value.items():
            _collect(item, texts, name)
    elif isinstance(value, list):
        if not _NUMBERS.issuperset(map(type, value)) or _is_telling(key):  # as an embedding is
            for item in value:
                _collect(item, texts, key)
    elif (text := _as_text(value, key)) is not None:
        texts += text, _lead(key) + text


def _claimed(value: Any) -> list[str]:
    names = parse_json(value)
    return [n[:40] for n in names[:20] if isinstance(n, str)] if isinstance(names, list) else []


def _is_telling(key: str) -> bool:
    """Whether a key labels its value, or may itself be an address."""
    return "@" in key or _is_label(key[-_LONGEST_KEY:])


@lru_cache(maxsize=4096)
def _is_label(key: str) -> bool:
    return bool(_LABEL.search(key))


def _lead(key: str) -> str:
    return f"{key}: " if _is_label(key[-_LONGEST_KEY:]) else ""


@lru_cache(maxsize=4096)
def _may_be_personal(key: str) -> bool:
    return not _NOT_PERSONAL.fullmatch(key)


class _Findings:
    """The PII found in one tenant's batch of spans, by a single scan."""

    def __init__(self, detector: Detector, tenant: str | None, texts: set[str]) -> None:
        self._detector, self._tenant, self._scanned = detector, tenant, texts
        self._found = detector.scan(texts, tenant)

    def is_in_any(self, texts: list[str]) -> bool:
        return bool(self._found) and not self._found.keys().isdisjoint(texts)

    def within(self, text: str, key: str = "") -> Sequence[Finding]:
        """Return the PII in a text. Its `key` is context, as in `phone` before bare digits."""
        if text not in self._scanned:
            self._scanned.add(text)
            self._found |= self._detector.scan({text}, self._tenant)
        alone = self._found.get(text, ())
        if not (lead := key and _lead(key)):
            return alone
        labelled = [
            (max(start - len(lead), 0), end - len(lead), name)
            for start, end, name in self.within(lead + text)
            if end > len(lead)
        ]
        return in_order([*alone, *labelled])

    def categories(self, span: Span) -> set[str]:
        found: set[str] = set()
        for text in (span.name, span.status_message, span.trace_state):
            self._add_categories(text, "", found)
        for event in span.events:
            self._add_categories(event.name, "", found)
        groups = [e.attributes for e in span.events] + [link.attributes for link in span.links]
        for attributes in (span.attributes, *groups):
            for key, value in attributes.items():
                if type(value) is str and value not in self._found and not _is_telling(key):
                    continue
                if _may_be_personal(key) or not isinstance(value, str):
                    self._add_categories(value, key, found)
                if "@" in key:
                    self._add_categories(key, "", found)
        return found

    def _add_categories(self, value: Any, key: str, found: set[str]) -> None:
        if isinstance(value, dict):
            for name, item in value.items():
                self._add_categories(name, "", found)
                self._add_categories(item, name, found)
        elif isinstance(value, list):
            for item in value:
                self._add_categories(item, key, found)
        elif (text := _as_text(value, key)) is not None:
            found.update(name for _, _, name in self.within(text, key))

    def redact(self, text: str, key: str = "") -> str:
        return masked(text, self.within(text, key))

    def masked(self, attributes: Attributes) -> Attributes:
        result = {}
        for key, value in attributes.items():
            if key in _JSON_ATTRIBUTES and (parsed := parse_object(value)):
                # JSON is masked value by value, so that it stays valid.
                value = json_text(self._masked_value(parsed, "", numbers=True))
            elif key == koji.RUN_KEY and isinstance(value, str) and self.within(value):
                value = hashed_key(value)  # a marker would give every such run the same id
            elif _may_be_personal(key) or not isinstance(value, str):
                value = self._masked_value(value, key)
            result[self.redact(key) if "@" in key else key] = value
        return result

    def _masked_value(self, value: Any, key: str, numbers: bool = False) -> Any:
        if isinstance(value, list):
            return [self._masked_value(item, key, numbers) for item in value]
        if isinstance(value, dict):
            return {self.redact(k): self._masked_value(v, k, numbers) for k, v in value.items()}
        text = str(value) if numbers and type(value) is int else _as_text(value, key)
        if text is None or (redacted := self.redact(text, key)) == text:
            return value
        return redacted.encode("latin-1") if isinstance(value, bytes) else redacted


def _as_text(value: Any, key: str) -> str | None:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return str(value) if type(value) is int and _lead(key) else None


def _rewritten(span: Span, findings: _Findings, origin: Origin) -> Span:
    return replace(
        span,
        origin=origin,
        name=findings.redact(span.name),
        status_message=findings.redact(span.status_message),
        trace_state="" if findings.within(span.trace_state) else span.trace_state,
        attributes=findings.masked(span.attributes),
        events=tuple(
            replace(e, name=findings.redact(e.name), attributes=findings.masked(e.attributes))
            for e in span.events
        ),
        links=tuple(replace(x, attributes=findings.masked(x.attributes)) for x in span.links),
    )
