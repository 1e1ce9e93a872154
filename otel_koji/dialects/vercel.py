"""Vercel's AI SDK, versions 5 and 6. Version 7 writes `gen_ai.*`."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import CHAIN, EMBEDDING, LLM, TOOL, Content, Facts, count, text
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

_OPERATION = "ai.operationId"

MARKERS = frozenset({_OPERATION})


def read_facts(span: Span) -> Facts:
    attributes = span.attributes
    operation = text(attributes, _OPERATION) or ""
    if operation == "ai.toolCall":
        return Facts(TOOL, step=text(attributes, "ai.toolCall.name"))
    is_call = operation.endswith((".doGenerate", ".doStream", ".doEmbed"))
    facts = Facts(
        EMBEDDING if operation.startswith("ai.embed") else LLM if is_call else CHAIN,
        step=None if is_call else text(attributes, "ai.telemetry.functionId"),
        model=text(attributes, "ai.response.model", "ai.model.id"),
        request_model=text(attributes, "ai.model.id"),
        provider=text(attributes, "ai.model.provider"),
        prompt_tokens=count(
            attributes, "ai.usage.inputTokens", "ai.usage.promptTokens", "ai.usage.tokens"
        ),
        completion_tokens=count(attributes, "ai.usage.outputTokens", "ai.usage.completionTokens"),
        cache_read_tokens=count(
            attributes, "ai.usage.inputTokenDetails.cacheReadTokens", "ai.usage.cachedInputTokens"
        ),
        cache_write_tokens=count(attributes, "ai.usage.inputTokenDetails.cacheWriteTokens"),
        response_id=text(attributes, "ai.response.id"),
        finish_reason=text(attributes, "ai.response.finishReason"),
    )
    _add_anthropic_cache(facts, attributes)
    return facts


def _add_anthropic_cache(facts: Facts, attributes: Attributes) -> None:
    """Version 5 copies Anthropic's input count, which leaves the cache out; 6 adds it in."""
    metadata = parse_object(attributes.get("ai.response.providerMetadata"))
    anthropic = parse_object(metadata.get("anthropic"))
    if not anthropic:
        return
    usage = parse_object(anthropic.get("usage"))
    if facts.cache_read_tokens is None:
        facts.cache_read_tokens = count(usage, "cache_read_input_tokens")
    is_version_5 = facts.cache_write_tokens is None
    if is_version_5:
        facts.cache_write_tokens = count(
            usage | anthropic, "cache_creation_input_tokens", "cacheCreationInputTokens"
        )
    uncached = count(usage, "input_tokens")
    left_out = is_version_5 if uncached is None else uncached == facts.prompt_tokens
    if facts.prompt_tokens is not None and left_out:
        facts.prompt_tokens += (facts.cache_read_tokens or 0) + (facts.cache_write_tokens or 0)


def read_content(attributes: Attributes) -> Content:
    return Content(
        messages.as_text(
            attributes,
            "ai.prompt.messages",
            "ai.prompt",
            "ai.toolCall.args",
            "ai.value",
            "ai.values",
        ),
        messages.as_text(
            attributes,
            "ai.response.text",
            "ai.response.object",
            "ai.response.toolCalls",
            "ai.toolCall.result",
        ),
        messages.from_json(attributes.get("ai.prompt.messages") or attributes.get("ai.prompt")),
    )
