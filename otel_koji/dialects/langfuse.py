"""Langfuse's observations."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    GUARDRAIL,
    LLM,
    RETRIEVER,
    TOOL,
    Content,
    Facts,
    amount,
    count,
    text,
)
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

_TYPE = "langfuse.observation.type"
_INPUT = "langfuse.observation.input"
_OUTPUT = "langfuse.observation.output"
_KINDS = {
    "generation": LLM,
    "embedding": EMBEDDING,
    "agent": AGENT,
    "tool": TOOL,
    "retriever": RETRIEVER,
    "guardrail": GUARDRAIL,
}

MARKERS = frozenset({_TYPE})


def read_facts(span: Span) -> Facts:
    attributes = span.attributes
    usage = parse_object(attributes.get("langfuse.observation.usage_details"))
    details = parse_object(usage.get("prompt_tokens_details") or usage.get("input_tokens_details"))
    # In Langfuse's own flat shape, and in Anthropic's, each key is a separate share of the input.
    read_apart = count(usage, "cache_read_input_tokens", "input_cached_tokens", "input_cache_read")
    written_apart = count(usage, "cache_creation_input_tokens", "input_cache_creation")
    prompt = count(usage, "prompt_tokens", "input_tokens", "input")
    # Beside prompt_tokens, as LiteLLM writes them, Anthropic's keys are already part of it.
    if prompt is not None and "prompt_tokens" not in usage:
        prompt += (read_apart or 0) + (written_apart or 0)
    finish_reason = text(attributes, "langfuse.observation.metadata.finish_reason")
    return Facts(
        _KINDS.get(text(attributes, _TYPE) or "", CHAIN),
        model=text(attributes, "langfuse.observation.model.name"),
        prompt_tokens=prompt,
        completion_tokens=count(usage, "completion_tokens", "output_tokens", "output"),
        cache_read_tokens=count(details, "cached_tokens") if read_apart is None else read_apart,
        cache_write_tokens=(
            count(details, "cache_write_tokens") if written_apart is None else written_apart
        ),
        total_tokens=count(usage, "total_tokens", "total"),
        cost_usd=amount(parse_object(attributes.get("langfuse.observation.cost_details")), "total"),
        finish_reason=finish_reason and finish_reason.strip('"'),
    )


def read_content(attributes: Attributes) -> Content:
    return Content(
        messages.as_text(attributes, _INPUT),
        messages.as_text(attributes, _OUTPUT),
        messages.from_json(attributes.get(_INPUT)),
        messages.from_json(attributes.get(_OUTPUT), "assistant"),
    )
