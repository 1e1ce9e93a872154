"""Vercel's AI SDK, versions 5 and 6. Version 7 writes `gen_ai.*`."""

from otel_koji.dialects import messages, units
from otel_koji.dialects.facts import (
    CHAIN,
    EMBEDDING,
    LLM,
    TOOL,
    Content,
    Evidence,
    Facts,
    Message,
    count,
    text,
)
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

_OPERATION = "ai.operationId"
_INPUT = ("ai.usage.inputTokens", "ai.usage.promptTokens")
_CACHE_APART = ("anthropic", "bedrock")

MARKERS = frozenset({_OPERATION})


def read_facts(span: Span, evidence: Evidence) -> Facts:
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
        response_id=text(attributes, "ai.response.id"),
        finish_reason=text(attributes, "ai.response.finishReason"),
    )
    _read_metadata(attributes, facts, evidence)
    return facts


def _read_metadata(attributes: Attributes, facts: Facts, evidence: Evidence) -> None:
    """Read the provider's metadata. In version 5 the input count may leave the cache out."""
    for provider, value in parse_object(attributes.get("ai.response.providerMetadata")).items():
        metadata = parse_object(value)
        usage = parse_object(metadata.get("usage") or metadata.get("usageMetadata"))
        facts.service_tier = text(metadata, "serviceTier") or text(usage, "service_tier")
        if provider not in _CACHE_APART:
            evidence.usage = usage or None
            if (cached := count(metadata, "cachedPromptTokens")) is not None:
                evidence.counts = {units.CACHE_READ: cached}
            continue
        counts = units.counts_in(usage)
        uncached = counts.pop(units.INPUT, None)
        for unit in (units.OUTPUT, units.TOTAL):
            counts.pop(unit, None)
        if written := count(metadata, "cacheCreationInputTokens"):
            counts.setdefault(units.CACHE_WRITE, written)
        is_version_5 = "ai.usage.inputTokenDetails.cacheWriteTokens" not in attributes
        is_copied = uncached == count(attributes, *_INPUT)
        evidence.counts = counts
        evidence.input_excludes_cache = is_version_5 if uncached is None else is_copied
        return


def read_content(span: Span) -> Content:
    attributes = span.attributes
    given = ("ai.prompt.messages", "ai.prompt", "ai.toolCall.args", "ai.value", "ai.values")
    results = ("ai.response.object", "ai.response.toolCalls", "ai.toolCall.result")
    output = text(attributes, "ai.response.text") or messages.as_text(attributes, *results)
    reasoning = text(attributes, "ai.response.reasoning")
    return Content(
        messages.as_text(attributes, *given),
        output,
        messages.from_json(attributes.get("ai.prompt.messages") or attributes.get("ai.prompt")),
        [Message("assistant", output or "", reasoning)] if reasoning else [],
    )
