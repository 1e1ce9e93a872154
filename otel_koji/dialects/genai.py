"""OpenTelemetry's `gen_ai.*` conventions, in every spelling that producers have shipped.

The official instrumentors, Anthropic's SDK, OpenLLMetry, Pydantic AI and Vercel AI 7 write these.
"""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    LLM,
    RERANKER,
    RETRIEVER,
    TOOL,
    TURN,
    Content,
    Facts,
    Message,
    amount,
    count,
    text,
)
from otel_koji.spans.record import Attributes, Span

OPERATION = "gen_ai.operation.name"
PROVIDER = "gen_ai.provider.name"
REQUEST_MODEL = "gen_ai.request.model"
RESPONSE_MODEL = "gen_ai.response.model"
RESPONSE_ID = "gen_ai.response.id"
FINISH_REASONS = "gen_ai.response.finish_reasons"
AGENT_NAME = "gen_ai.agent.name"
TOOL_NAME = "gen_ai.tool.name"
FIRST_CHUNK_SECONDS = "gen_ai.response.time_to_first_chunk"
INPUT_TOKENS = "gen_ai.usage.input_tokens"
OUTPUT_TOKENS = "gen_ai.usage.output_tokens"
CACHE_READ_TOKENS = "gen_ai.usage.cache_read.input_tokens"
CACHE_WRITE_TOKENS = "gen_ai.usage.cache_creation.input_tokens"

_INPUT = (INPUT_TOKENS, "gen_ai.usage.prompt_tokens", "gen_ai.aggregated_usage.input_tokens")
_OUTPUT = (OUTPUT_TOKENS, "gen_ai.usage.completion_tokens", "gen_ai.aggregated_usage.output_tokens")
_CACHE_READ = (
    CACHE_READ_TOKENS,
    "gen_ai.usage.cache_read_input_tokens",
    "gen_ai.usage.details.cache_read_tokens",
    "gen_ai.usage.details.cache_read_input_tokens",
    "gen_ai.aggregated_usage.cache_read.input_tokens",
)
_CACHE_WRITE = (
    CACHE_WRITE_TOKENS,
    "gen_ai.usage.cache_write.input_tokens",
    "gen_ai.usage.cache_creation_input_tokens",
    "gen_ai.usage.details.cache_write_tokens",
    "gen_ai.usage.details.cache_creation_input_tokens",
    "gen_ai.aggregated_usage.cache_creation.input_tokens",
)
KINDS = {
    "chat": LLM,
    "text_completion": LLM,
    "generate_content": LLM,
    "completion": LLM,
    "responses": LLM,
    "embeddings": EMBEDDING,
    "embedding": EMBEDDING,
    "invoke_agent": AGENT,
    "create_agent": CHAIN,
    "invoke_workflow": CHAIN,
    "agent_step": TURN,
    "execute_tool": TOOL,
    "retrieval": RETRIEVER,
    "rerank": RERANKER,
}

MARKERS = frozenset(
    {OPERATION, REQUEST_MODEL, RESPONSE_MODEL, "gen_ai.system", "llm.request.type"}
    | {*_INPUT, *_OUTPUT}
)


def read_facts(span: Span) -> Facts:
    attributes = span.attributes
    operation = text(attributes, OPERATION, "llm.request.type")
    request_model = text(attributes, REQUEST_MODEL)
    kind = KINDS.get(operation, CHAIN) if operation else LLM if request_model else None
    step = None
    if kind == AGENT:
        step = text(attributes, AGENT_NAME)
    elif kind == TOOL:
        step = text(attributes, TOOL_NAME)
    return Facts(
        kind,
        step=step,
        model=text(attributes, RESPONSE_MODEL, REQUEST_MODEL, "model_name"),
        request_model=request_model,
        provider=text(attributes, PROVIDER, "gen_ai.system"),
        prompt_tokens=count(attributes, *_INPUT),
        completion_tokens=count(attributes, *_OUTPUT),
        cache_read_tokens=count(attributes, *_CACHE_READ),
        cache_write_tokens=count(attributes, *_CACHE_WRITE),
        total_tokens=count(attributes, "gen_ai.usage.total_tokens", "llm.usage.total_tokens"),
        cost_usd=amount(attributes, "operation.cost", "gen_ai.usage.cost"),
        response_id=text(attributes, RESPONSE_ID),
        finish_reason=text(
            attributes,
            FINISH_REASONS,
            "anthropic.message.stop_reason",
            "gen_ai.completion.0.finish_reason",
        ),
    )


def read_content(attributes: Attributes) -> Content:
    asked = messages.from_json(attributes.get("gen_ai.input.messages"))
    answered = messages.from_json(attributes.get("gen_ai.output.messages"), "assistant")
    instructions = messages.from_json(attributes.get("gen_ai.system_instructions"))
    return Content(
        messages.as_text(
            attributes,
            "gen_ai.input.messages",
            "gen_ai.tool.call.arguments",
            "tool_arguments",
            "gen_ai.prompt",
        ),
        messages.as_text(
            attributes,
            "gen_ai.output.messages",
            "gen_ai.tool.call.result",
            "tool_response",
            "final_result",
            "gen_ai.completion",
        ),
        [Message("system", part.text) for part in instructions] + asked
        if asked
        else messages.from_flat(attributes, "gen_ai.prompt", "user"),
        answered or messages.from_flat(attributes, "gen_ai.completion", "assistant"),
    )
