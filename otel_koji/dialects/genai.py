"""OpenTelemetry's `gen_ai.*` conventions, in every spelling that producers have shipped."""

import re

from otel_koji.dialects import generic, messages
from otel_koji.dialects.circumstances import FIRST_CHUNK_SECONDS as FIRST_CHUNK_SECONDS
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    LIKELY_CALL,
    LLM,
    NODE,
    PLUMBING,
    RERANKER,
    RETRIEVER,
    SPEECH,
    STEPS_UNNAMED,
    TOOL,
    TURN,
    Content,
    Evidence,
    Facts,
    Message,
    amount,
    text,
)
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_json

OPERATION = "gen_ai.operation.name"
PROVIDER = "gen_ai.provider.name"
REQUEST_MODEL = "gen_ai.request.model"
RESPONSE_MODEL = "gen_ai.response.model"
RESPONSE_ID = "gen_ai.response.id"
FINISH_REASONS = "gen_ai.response.finish_reasons"
AGENT_NAME = "gen_ai.agent.name"
TOOL_NAME = "gen_ai.tool.name"
INPUT_TOKENS = "gen_ai.usage.input_tokens"
OUTPUT_TOKENS = "gen_ai.usage.output_tokens"
CACHE_READ_TOKENS = "gen_ai.usage.cache_read.input_tokens"
CACHE_WRITE_TOKENS = "gen_ai.usage.cache_creation.input_tokens"

KINDS = {
    **dict.fromkeys(("chat", "text_completion", "generate_content", "completion"), LLM),
    **dict.fromkeys(("responses", "acompletion", "aresponses", "image", "audio"), LLM),
    **dict.fromkeys(("embeddings", "embedding", "aembedding", "embed"), EMBEDDING),
    **dict.fromkeys(("agent_step", "execute_event_loop_cycle"), TURN),
    **dict.fromkeys(("create_agent", "invoke_workflow", "invoke_graph", "invoke_swarm"), CHAIN),
    **dict.fromkeys(("workflow", "task", "execute_task", "execute_node"), CHAIN),
    **dict.fromkeys(("invoke_agent", "agent"), AGENT),
    **dict.fromkeys(("execute_tool", "tool", "tool_call"), TOOL),
    "retrieval": RETRIEVER,
    "rerank": RERANKER,
}
_STEP_NAMES = {
    "invoke_agent": AGENT_NAME,
    "execute_tool": TOOL_NAME,
    "invoke_workflow": "gen_ai.workflow.name",
    "execute_node": "gen_ai.agent.id",
}
_ROLES = {"create_agent": PLUMBING, "execute_node": NODE}
_SPEECH = re.compile(r"tts|stt|speech|transcri|synthesi[sz]")
_COSTS = ("operation.cost", "gen_ai.usage.cost", "gen_ai.usage.total_cost")
_FINISH = (
    *(FINISH_REASONS, "gen_ai.response.finish_reason", "gen_ai.response.stop_reason"),
    *("anthropic.message.stop_reason", "gen_ai.completion.0.finish_reason"),
)
_INPUT_MESSAGES, _OUTPUT_MESSAGES = "gen_ai.input.messages", "gen_ai.output.messages"
_FINISH_IN_MESSAGE = re.compile(r'"(?:finish|stop)_reason": ?"([\w-]+)"')
# The span names that alone mark a turn in early versions of Strands, and in its TypeScript
# version.
_CYCLES = ("event_loop.cycle_id", "agent_loop.cycle_id")
_GIVEN = (_INPUT_MESSAGES, "gen_ai.tool.call.arguments", "tool_arguments", "gen_ai.prompt")
_RESULTS = (
    *(_OUTPUT_MESSAGES, "gen_ai.tool.call.result", "tool_response"),
    *("final_result", "gen_ai.completion"),
)
_CONTENT_KEYS = frozenset({*_GIVEN, *_RESULTS})
_DETAILS_EVENTS = (
    "gen_ai.client.inference.operation.details",
    "gen_ai.content.prompt",
    "gen_ai.content.completion",
)
_CHOICE_EVENT = "gen_ai.choice"
_MESSAGE_EVENTS = {
    f"gen_ai.{role}.message": role for role in ("system", "developer", "user", "assistant", "tool")
}

MARKERS = frozenset(
    {OPERATION, REQUEST_MODEL, RESPONSE_MODEL, "gen_ai.system", "llm.request.type", *_CYCLES}
)


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    operation = text(attributes, OPERATION, "llm.request.type") or ""
    if not operation and not attributes.keys().isdisjoint(_CYCLES):
        operation = "execute_event_loop_cycle"
    request_model, model = text(attributes, REQUEST_MODEL), text(attributes, RESPONSE_MODEL)
    kind = KINDS.get(operation, CHAIN) if operation else LLM if request_model or model else None
    facts = Facts(
        kind,
        step=text(attributes, _STEP_NAMES[operation]) if operation in _STEP_NAMES else None,
        role=_ROLES.get(operation),
        model=model or request_model or text(attributes, "model_name"),
        request_model=request_model,
        provider=text(attributes, PROVIDER, "gen_ai.system"),
        cost_usd=amount(attributes, *_COSTS),
        response_id=text(attributes, RESPONSE_ID, "gen_ai.response_id"),
    )
    evidence.model_is_final |= model is not None
    if operation and operation not in KINDS and (request_model or model):
        if _SPEECH.search(operation):
            kind, facts.kind, facts.mode = LLM, LLM, SPEECH
        elif generic.is_named_like_a_call(operation) or _has_counts(attributes):
            kind, facts.kind, facts.role = LLM, LLM, LIKELY_CALL
    if operation == span.name == "UNKNOWN":
        facts.doubt(STEPS_UNNAMED)
    if kind == LLM:
        facts.finish_reason = _finish_reason(span)
        if evidence.reply is None:
            evidence.reply = attributes.get("gen_ai.completion") or _last_chunk(span)
    return facts


def _has_counts(attributes: Attributes) -> bool:
    return any("token" in key and not key.startswith("gen_ai.request.") for key in attributes)


def _finish_reason(span: Span) -> str | None:
    reason = text(span.attributes, *_FINISH)
    if reason is None:
        choices = (event.attributes for event in span.events if event.name == _CHOICE_EVENT)
        if reason := text(next(choices, {}), "finish_reason"):
            return reason
        answer = messages.as_text(span.attributes, _OUTPUT_MESSAGES) or ""
        return match[1] if (match := _FINISH_IN_MESSAGE.search(answer)) else None
    # Many producers write the list as JSON text.
    return text({"first": parse_json(reason)}, "first") if reason[0] == "[" else reason


def _last_chunk(span: Span) -> str | None:
    """Return a stream's last chunk, which holds its usage. MLflow keeps chunks as events."""
    return text(span.events[-1].attributes, "mlflow.chunk.value") if span.events else None


def _event_details(span: Span) -> Attributes:
    details: Attributes = {}
    for event in span.events:
        if event.name in _DETAILS_EVENTS:
            details |= event.attributes
    return details


def has_content(span: Span) -> bool:
    return bool(span.events) or not span.attributes.keys().isdisjoint(_CONTENT_KEYS)


def read_content(span: Span) -> Content:
    attributes = _event_details(span) | span.attributes if span.events else span.attributes
    asked = (
        messages.from_json(attributes.get(_INPUT_MESSAGES))
        or messages.from_flat(attributes, "gen_ai.prompt", "user")
        or messages.from_json(attributes.get("gen_ai.prompt"))
        or _asked_in_events(span)
    )
    answered = (
        messages.answer_in(attributes.get(_OUTPUT_MESSAGES))
        or messages.from_flat(attributes, "gen_ai.completion", "assistant")
        or messages.answer_in(attributes.get("gen_ai.completion"))
        or _answered_in_events(span)
    )
    if asked and all(
        m.role != "system" for m in asked
    ):  # some producers repeat the instructions in the messages
        asked = messages.instructions(attributes.get("gen_ai.system_instructions")) + asked
    content = Content(
        messages.as_text(attributes, *_GIVEN),
        messages.as_text(attributes, *_RESULTS),
        asked,
        answered,
    )
    if attributes.get(OPERATION) == "execute_tool":
        content.input, content.output = (
            content.input or content.prompt,
            content.output or content.response,
        )
    return content


def _asked_in_events(span: Span) -> list[Message]:
    return [
        messages.from_event(event.attributes, _MESSAGE_EVENTS[event.name])
        for event in span.events
        if event.name in _MESSAGE_EVENTS
    ]


def _answered_in_events(span: Span) -> list[Message]:
    choices = (event.attributes for event in span.events if event.name == _CHOICE_EVENT)
    answers = (messages.from_event(choice, "assistant") for choice in choices)
    return [answer for answer in answers if answer.text or answer.reasoning]
