"""Take content out of a span, having first lifted out the figures that live inside it."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from msgspec.structs import replace
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects import genai, identity, read_facts
from otel_koji.dialects.facts import text
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import json_text, parse_object

DROPPED = "[dropped]"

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


def without_content(span: Span, labels: Sequence[str]) -> Span:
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
        kept[koji.STAGE_SUMMARY] = json_text(_numbers(parse_object(kept[koji.STAGE_SUMMARY])))
    if koji.ENVELOPE in kept:
        kept[koji.ENVELOPE] = json_text(_bare_envelope(parse_object(kept[koji.ENVELOPE])))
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


def with_figures_of(original: Span, masked: Span) -> Span:
    return masked
