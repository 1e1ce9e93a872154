"""LiteLLM's own callback: its raw requests, its costs, and what it writes on others' spans."""

from typing import Any

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    CHAIN,
    EMBEDDING,
    LLM,
    RAW,
    Content,
    Evidence,
    Facts,
    amount,
    text,
)
from otel_koji.dialects.units import parse_structure
from otel_koji.spans.record import Span

_RAW = "raw_gen_ai_request"

MARKERS = frozenset({"litellm.call_id", "hidden_params"})
SPAN_NAMES = frozenset({_RAW})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    if span.name == _RAW:
        return _raw_facts(span)
    # By default LiteLLM writes the attributes of one of its calls on the application's current
    # span.
    is_own = span.origin.scope_name.startswith("litellm") or span.name.startswith("litellm")
    cost = amount(span.attributes, "gen_ai.cost.total_cost", "litellm.cost.total")
    evidence.is_replay = span.attributes.get("litellm.cache_hit") is True
    return Facts(None if is_own and not evidence.is_replay else CHAIN, cost_usd=cost)


def _raw_fields(span: Span) -> tuple[str | None, dict[str, Any]]:
    """Return the fields of the request and the reply, which are under llm.<provider>.<field>."""
    keys = (key.split(".", 2) for key in span.attributes if key.startswith("llm."))
    parts = [part for part in keys if len(part) == 3]
    fields = {part[2]: span.attributes[".".join(part)] for part in parts}
    return parts[0][1] if parts else None, fields


def _raw_facts(span: Span) -> Facts:
    provider, fields = _raw_fields(span)
    model = text(fields, "model", "modelVersion")
    choices = parse_structure(fields.get("choices"))
    first = choices[0] if isinstance(choices, list) and choices else None
    return Facts(
        EMBEDDING if "embed" in (model or "") else LLM,
        role=RAW,
        model=model,
        provider=None if provider == "None" else provider,
        response_id=text(fields, "id", "responseId"),
        finish_reason=text(first if isinstance(first, dict) else fields, *_FINISH),
    )


_FINISH = ("finish_reason", "stop_reason", "stopReason")


def read_content(span: Span) -> Content:
    if span.name != _RAW:
        return Content()
    fields = _raw_fields(span)[1]
    reply = fields.get("choices") or fields.get("candidates")
    said = {"role": "assistant", "content": parse_structure(fields.get("content"))}
    return Content(
        messages.as_text(fields, "input"),
        None,
        messages.from_json(fields.get("messages") or fields.get("contents")),
        messages.answer_in(reply or said),
    )
