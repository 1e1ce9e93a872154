"""OpenInference, and Coalex, which writes the same attributes."""

import re

from openinference.semconv.trace import RerankerAttributes
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    CHAIN,
    EMBEDDING,
    LLM,
    RERANKER,
    TOOL,
    Content,
    Facts,
    amount,
    count,
    text,
)
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

MARKERS = frozenset(
    {
        OI.OPENINFERENCE_SPAN_KIND,
        OI.LLM_MODEL_NAME,
        OI.LLM_TOKEN_COUNT_PROMPT,
        OI.LLM_TOKEN_COUNT_COMPLETION,
        OI.LLM_TOKEN_COUNT_TOTAL,
        OI.LLM_COST_TOTAL,
    }
)
_USAGE = MARKERS - {OI.OPENINFERENCE_SPAN_KIND}

# The response id is only inside the raw response: first in it, or nested by a framework, whose
# own ids stand beside it and are told apart by the provider's prefix.
_RESPONSE_ID = re.compile(r'"id": ?"((?:chatcmpl-|cmpl-|resp_|msg_|gen-)[\w-]{1,200})"')
_LEADING_ID = re.compile(r'\{\s*"id": ?"([\w-]{8,200})"')
_MODEL_PARAMETER = re.compile(r'"model(?:_name)?": ?"([^"\\]{1,256})"')
# DSPy 3.5 calls providers itself, and its usage is only in the printed form of the response.
_PRINTED_USAGE = re.compile(
    r",\\n    usage=Usage\(([\w=, ]{1,500})\),\\n(?:    id='([\w-]{1,200})')?"
)


def read_facts(span: Span) -> Facts:
    attributes = span.attributes
    kind = text(attributes, OI.OPENINFERENCE_SPAN_KIND)
    kind = None if kind is None or kind == "UNKNOWN" else kind.lower()
    if kind == CHAIN and _USAGE.isdisjoint(attributes):
        return Facts(kind)
    facts = Facts(
        kind,
        step=text(attributes, OI.TOOL_NAME) if kind == TOOL else None,
        model=text(
            attributes,
            OI.LLM_RESPONSE_MODEL_NAME,
            OI.LLM_MODEL_NAME,
            OI.EMBEDDING_MODEL_NAME,
            RerankerAttributes.RERANKER_MODEL_NAME,
        ),
        request_model=text(attributes, OI.LLM_REQUEST_MODEL_NAME),
        provider=text(attributes, OI.LLM_PROVIDER, OI.LLM_SYSTEM),
        prompt_tokens=count(attributes, OI.LLM_TOKEN_COUNT_PROMPT),
        completion_tokens=count(attributes, OI.LLM_TOKEN_COUNT_COMPLETION),
        cache_read_tokens=count(attributes, OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_READ),
        cache_write_tokens=count(attributes, OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_WRITE),
        total_tokens=count(attributes, OI.LLM_TOKEN_COUNT_TOTAL),
        cost_usd=amount(attributes, OI.LLM_COST_TOTAL),
        finish_reason=text(attributes, OI.LLM_FINISH_REASON),
    )
    if kind in (LLM, EMBEDDING, RERANKER) and not facts.request_model:
        parameters = text(
            attributes, OI.LLM_INVOCATION_PARAMETERS, OI.EMBEDDING_INVOCATION_PARAMETERS
        )
        if parameters and (match := _MODEL_PARAMETER.search(parameters)):
            facts.request_model = match[1]
        elif not facts.model:
            request = parse_object(attributes.get(OI.INPUT_VALUE))
            facts.request_model = text(request, "model")
    if kind == LLM:
        facts.response_id = text(attributes, "gen_ai.response.id") or _response_id(attributes)
        if facts.prompt_tokens is None:
            facts.fill_from(_printed_facts(attributes))
    return facts


def _printed_facts(attributes: Attributes) -> Facts:
    output = attributes.get(OI.OUTPUT_VALUE)
    is_printed = type(output) is str and output.startswith('"Response(')
    if not is_printed or not (found := _PRINTED_USAGE.findall(str(output))):
        return Facts()
    fields, response_id = found[-1]
    usage = dict(re.findall(r"(\w+)=(\d+)", fields))
    return Facts(
        prompt_tokens=count(usage, "input_tokens"),
        completion_tokens=count(usage, "output_tokens"),
        cache_read_tokens=count(usage, "cache_read_tokens"),
        cache_write_tokens=count(usage, "cache_write_tokens"),
        response_id=response_id or None,
    )


def _response_id(attributes: Attributes) -> str | None:
    output = attributes.get(OI.OUTPUT_VALUE)
    if type(output) is not str or not output.startswith(("{", "[")):
        return None
    match = _RESPONSE_ID.search(output)
    if match is None and '"usage"' in output:
        # Only in a raw response: in a model's structured answer, "id" is the user's own field.
        match = _LEADING_ID.match(output)
    return match[1] if match else None


def read_content(attributes: Attributes) -> Content:
    return Content(
        messages.as_text(
            attributes, OI.INPUT_VALUE, RerankerAttributes.RERANKER_QUERY, OI.TOOL_PARAMETERS
        ),
        messages.as_text(attributes, OI.OUTPUT_VALUE),
        messages.from_flat(attributes, OI.LLM_INPUT_MESSAGES, "user"),
        messages.from_flat(attributes, OI.LLM_OUTPUT_MESSAGES, "assistant"),
    )
