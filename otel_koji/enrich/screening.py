"""The intake step: flag PII on a span, then keep, mask or drop its content.

Every host screens a span once, before any store, sink or forwarder sees it.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

from msgspec.structs import replace
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects import genai, identity, read_facts
from otel_koji.dialects.facts import text
from otel_koji.enrich.pii import Detector
from otel_koji.runs.assembly import hashed_key
from otel_koji.spans.record import Attributes, Origin, Span
from otel_koji.spans.values import dump_json, json_safe, parse_json, parse_object

DROPPED = "[dropped]"

_SHORTEST_FINDING = 4
# Values that describe the software or its servers, where 1.2.3.4 is no person's address.
_NOT_PERSONAL = re.compile(
    r"(.*[._])?(version|mime_type)|server\.address|host\.ip|net\.host\.(ip|name)"
    r"|network\.local\.address|k8s\.pod\.ip|openinference\.span\.kind"
    r"|koji\.(run\.id|pipeline\.failed_stage)"  # a span id can pass for a card number
)
# Under `drop`, text survives only under these keys, which say what a span is, not what was said.
_STRUCTURAL = re.compile(
    r"koji\..*|coalex\.(agent|request)_.*|(service|deployment|telemetry)\..*"
    r"|code\.(function|file|namespace).*|otel\.(scope\..*|library\..*|status_code)"
    r"|rpc\.(service|method|system\.name)|(llm|gen_ai|db|rpc|messaging)\.system"
    r"|(.*[._])?(kind|model|model_name|provider|finish_reasons?|stop_reason|role)"
    r"|(session|user|enduser|graph\.node|gen_ai\.(response|agent|conversation|tool\.call))\.id"
    r"|(agent|tool|guardrail|graph\.node|traceloop\.(entity|workflow)|ai\.toolCall|db\.system)\.name"
    r"|gen_ai\.(operation|provider|agent|tool)\.name|gen_ai\.agent\.version|guardrail\.result"
    r"|(llm\.token_count|llm\.cost|llm\.usage|gen_ai\.(aggregated_)?usage|ai\.usage)\..*"
    r"|langfuse\.observation\.(type|model\.name|usage_details|cost_details)|llm\.request\.type"
    r"|ai\.(operationId|model\.id|response\.(id|finishReason)|telemetry\.functionId)"
    r"|http\.(method|request\.method|route)|asgi\.event\.type|(exception|error)\.type"
)
_JSON_ATTRIBUTES = (koji.STAGE_SUMMARY, koji.ENVELOPE)


def screen(spans: Iterable[Span], detector: Detector, content: str) -> list[Span]:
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
            span = _rewritten(_without_content(span), detector, clean_origin)
        elif content == "redact" and (found or origin_pii):
            span = _rewritten(span, detector, clean_origin)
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
            value = _json_text(_mask_value(parsed, detector.redact, numbers=True))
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


def _json_text(value: Any) -> str:
    return dump_json(json_safe(value)).decode()


def _without_content(span: Span) -> Span:
    raised = next((e.attributes for e in reversed(span.events) if e.name == "exception"), {})
    return replace(
        span,
        attributes=_structure(span.attributes) | _facts_held_in_content(span),
        status_message=span.status_message and (text(raised, "exception.type") or DROPPED),
        events=tuple(replace(e, attributes=_structure(e.attributes)) for e in span.events),
        links=tuple(replace(link, attributes=_structure(link.attributes)) for link in span.links),
    )


@lru_cache(maxsize=4096)
def _is_structural(key: str) -> bool:
    return key in identity.KEYS or bool(_STRUCTURAL.fullmatch(key))


def _structure(attributes: Attributes) -> Attributes:
    kept = {
        key: value
        for key, value in attributes.items()
        if _is_structural(key) or (isinstance(value, int | float) and not key.endswith(".value"))
    }
    if koji.STAGE_SUMMARY in kept:
        kept[koji.STAGE_SUMMARY] = _json_text(_numbers(parse_object(kept[koji.STAGE_SUMMARY])))
    if koji.ENVELOPE in kept:
        kept[koji.ENVELOPE] = _json_text(_bare_envelope(parse_object(kept[koji.ENVELOPE])))
    return kept


def _numbers(summary: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in summary.items() if isinstance(value, int | float)}


def _bare_envelope(line: dict[str, Any]) -> dict[str, Any]:
    stages = parse_object(line.get("trace")).get("stages")
    for stage in filter(None, map(parse_object, stages if isinstance(stages, list) else [])):
        summary = parse_object(stage.get("summary_json"))
        reason = {"reason": summary.get("reason")} if stage.get("status") == "skipped" else {}
        stage["summary_json"] = _numbers(summary) | reason
        stage["error_message"] = stage.get("error_message") and DROPPED
    return line | ({"error": DROPPED} if line.get("error") else {})


def _facts_held_in_content(span: Span) -> Attributes:
    """Totals and stages depend on a few facts that some producers bury in JSON payloads."""
    facts = read_facts(span)
    metadata = parse_object(span.attributes.get(OI.METADATA))
    rescued: Attributes = {
        OI.GRAPH_NODE_ID: identity.graph_node_name(span),
        OI.USER_ID: text(metadata, "user_id"),
        OI.SESSION_ID: text(metadata, "session_id"),
        koji.REQUEST_ID: text(metadata, "request_id"),
    }
    rescued = {key: value for key, value in rescued.items() if key not in span.attributes}
    if facts.has_usage or facts.model:
        rescued |= {
            genai.RESPONSE_ID: facts.response_id,
            OI.LLM_REQUEST_MODEL_NAME: facts.request_model,
            OI.LLM_TOKEN_COUNT_PROMPT: facts.prompt_tokens,
            OI.LLM_TOKEN_COUNT_COMPLETION: facts.completion_tokens,
            OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_READ: facts.cache_read_tokens,
            OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_WRITE: facts.cache_write_tokens,
        }
    return {key: value for key, value in rescued.items() if value is not None}
