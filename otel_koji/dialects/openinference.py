"""OpenInference, and Coalex, which writes the same attributes."""

import re

from openinference.semconv.trace import RerankerAttributes
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    HIDDEN_CALLS,
    LLM,
    NODE,
    PLUMBING,
    RERANKER,
    TOOL,
    TURN,
    Content,
    Evidence,
    Facts,
    amount,
    text,
)
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_json, parse_object

MARKERS = frozenset(
    {OI.OPENINFERENCE_SPAN_KIND, OI.LLM_MODEL_NAME, OI.LLM_TOKEN_COUNT_PROMPT, OI.LLM_COST_TOTAL}
    | {OI.LLM_TOKEN_COUNT_COMPLETION, OI.LLM_TOKEN_COUNT_TOTAL}
    | {OI.GRAPH_NODE_NAME, OI.GRAPH_NODE_ID, OI.METADATA}
)
GRAPH_ENDS = ("__start__", "__end__")

_NAMED = frozenset({OI.GRAPH_NODE_NAME, OI.GRAPH_NODE_ID, OI.METADATA, "task_name"})
_USAGE = MARKERS - _NAMED - {OI.OPENINFERENCE_SPAN_KIND}
_MODELS = (
    *(OI.LLM_RESPONSE_MODEL_NAME, "gen_ai.response.model", OI.LLM_MODEL_NAME),
    *(OI.EMBEDDING_MODEL_NAME, RerankerAttributes.RERANKER_MODEL_NAME),
)
_MODEL_PARAMETER = re.compile(r'"model(?:_name)?": ?"([^"\\]{1,256})"')
_GRAPH_NODE = re.compile(r'"langgraph_node": ?("(?:[^"\\]|\\.){1,300}")')
_FIRST_TOOL_CALL = f"{OI.LLM_OUTPUT_MESSAGES}.0.message.tool_calls.0.tool_call.function.name"
_FIRST_MESSAGE = f"{OI.LLM_INPUT_MESSAGES}.0.message.role"
_TOOL_CALL = re.compile(r'"(?:function_call|functionCall)": ?\{|"tool_call"')
_ENDED = ("stop", "end_turn", "complete", "completed")
_HOLDS_MESSAGES = re.compile('"(?:message|parts")')
_TURN_NAME = re.compile(r"Step \d+")
_SCOPE = "openinference.instrumentation."
_DSPY = f"{_SCOPE}dspy"
_QUICKEST_CALL_NS = 10_000_000


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    kind = attributes.get(OI.OPENINFERENCE_SPAN_KIND)
    kind = kind.lower() if kind and type(kind) is str and kind != "UNKNOWN" else None
    facts = Facts(kind)
    if kind != LLM and not attributes.keys().isdisjoint(_NAMED) and (name := _node_name(span)):
        facts.step, facts.role = name, NODE
    if span.name in GRAPH_ENDS:
        facts.role = PLUMBING
    if kind in (CHAIN, AGENT) and span.origin.scope_name.startswith(_SCOPE):
        _read_framework(span, facts, evidence)
    if kind == TOOL:
        facts.step = text(attributes, OI.TOOL_NAME) or facts.step
    if kind in (CHAIN, TOOL) and attributes.keys().isdisjoint(_USAGE):
        return facts
    facts.model = text(attributes, *_MODELS)
    facts.request_model = text(attributes, OI.LLM_REQUEST_MODEL_NAME)
    facts.provider = text(attributes, OI.LLM_PROVIDER, OI.LLM_SYSTEM)
    facts.cost_usd = amount(attributes, OI.LLM_COST_TOTAL)
    facts.finish_reason = text(attributes, OI.LLM_FINISH_REASON)
    if kind == CHAIN and facts.model and _FIRST_MESSAGE in attributes:
        kind = facts.kind = LLM  # a wrapper, such as Instructor's, that may be the only record
    if _FIRST_TOOL_CALL in attributes and _ended_in_a_tool_call(attributes, facts):
        facts.finish_reason = "tool_calls"
    if kind in (LLM, EMBEDDING, RERANKER) and not facts.request_model:
        parameters = text(
            attributes, OI.LLM_INVOCATION_PARAMETERS, OI.EMBEDDING_INVOCATION_PARAMETERS
        )
        if parameters and (match := _MODEL_PARAMETER.search(parameters)):
            facts.request_model = match[1]
        elif not facts.model:
            facts.request_model = text(parse_object(attributes.get(OI.INPUT_VALUE)), "model")
    if kind == LLM and span.origin.scope_name == _DSPY and _is_from_a_cache(span):
        facts.kind, evidence.is_replay = CHAIN, True
    elif kind in (LLM, EMBEDDING):
        facts.response_id = text(attributes, "gen_ai.response.id")
        evidence.reply = attributes.get(OI.OUTPUT_VALUE)
        evidence.model_is_final |= OI.LLM_RESPONSE_MODEL_NAME in attributes
    return facts


def _is_from_a_cache(span: Span) -> bool:
    """Whether DSPy answered from its cache. It repeats the usage, so only speed shows it."""
    return not span.failed and 0 < span.end_ns - span.start_ns < _QUICKEST_CALL_NS


def _ended_in_a_tool_call(attributes: Attributes, facts: Facts) -> bool:
    """Whether the reply asks for a tool. Some APIs have no finish reason for that."""
    reply = text(attributes, OI.OUTPUT_VALUE) or ""
    # Where several calls write on one span, an earlier one's tool call outlasts its reply.
    is_stale = '"parts"' in reply and not _TOOL_CALL.search(reply)
    return (facts.finish_reason or "stop").lower() in _ENDED and not is_stale


def _node_name(span: Span) -> str | None:
    attributes = span.attributes
    # CrewAI's node is the agent's role, and the step is its task.
    task = text(attributes, "task_name") if ".crewai" in span.origin.scope_name else None
    if name := task or text(attributes, OI.GRAPH_NODE_NAME, OI.GRAPH_NODE_ID):
        return name
    # Every span inside a LangGraph node carries the node's name; the node's own also bears it.
    match = _GRAPH_NODE.search(text(attributes, OI.METADATA) or "")
    is_own = match and (match[1][1:-1] == span.name or parse_json(match[1]) == span.name)
    return span.name if is_own else None


def _read_framework(span: Span, facts: Facts, evidence: Evidence) -> None:
    framework = span.origin.scope_name.removeprefix(_SCOPE)
    if framework == "smolagents":
        if _TURN_NAME.fullmatch(span.name):
            facts.kind = TURN
        elif facts.kind == AGENT:
            facts.step = span.name.removesuffix(".run")
    elif framework == "google_adk" and facts.kind == AGENT:
        facts.step = text(span.attributes, OI.AGENT_NAME)
    elif framework == "haystack" and span.name in ("Agent.run", "Agent.run_async"):
        # This producer's calls have no spans, unless the client is instrumented too.
        result = parse_object(span.attributes.get(OI.OUTPUT_VALUE))
        evidence.usage = result.get("token_usage")
        facts.doubt(HIDDEN_CALLS)


def read_content(span: Span) -> Content:
    attributes = span.attributes
    given = (OI.INPUT_VALUE, RerankerAttributes.RERANKER_QUERY, OI.TOOL_PARAMETERS)
    content = Content(
        messages.as_text(attributes, *given),
        messages.as_text(attributes, OI.OUTPUT_VALUE),
        messages.from_flat(attributes, OI.LLM_INPUT_MESSAGES, "user"),
        messages.from_flat(attributes, OI.LLM_OUTPUT_MESSAGES, "assistant"),
    )
    if attributes.get(OI.OPENINFERENCE_SPAN_KIND) in ("LLM", "CHAIN", "AGENT"):
        if not content.input_messages and '"role"' in (content.input or ""):
            content.input_messages = messages.from_json(content.input)
        if not content.output_messages and _HOLDS_MESSAGES.search(content.output or ""):
            content.output_messages = messages.answer_in(content.output)
    if "crew_key" in attributes or "task_key" in attributes:
        content.output = text(parse_object(content.output), "raw") or content.output
        content.output_messages = []
    return content
