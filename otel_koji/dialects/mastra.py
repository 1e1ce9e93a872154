"""Mastra. Its calls, tools and agents are `gen_ai.*` spans, among many of its own."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import (
    ANSWER,
    FAILED,
    NODE,
    PAUSED,
    PLUMBING,
    TURN,
    Content,
    Evidence,
    Facts,
    Message,
    text,
)
from otel_koji.spans.record import Span
from otel_koji.spans.values import parse_object

_TYPE = "mastra.span.type"
_WORK = ("workflow_run", "agent_run", "model_inference", "tool_call", "mcp_tool_call")
_OUTCOMES = {"failed": FAILED, "suspended": PAUSED}

MARKERS = frozenset({_TYPE})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    kind = text(attributes, _TYPE) or ""
    facts = Facts(outcome=_OUTCOMES.get(text(attributes, f"mastra.{kind}.status") or ""))
    if kind == "workflow_step":
        step = text(attributes, "mastra.workflow_step.step_id")
        facts.step, facts.role = step or span.name.removeprefix("workflow_step "), NODE
    elif kind == "workflow_run":
        facts.step = span.name.removeprefix("invoke_workflow ")
    elif kind == "model_step":
        facts.kind, facts.role = TURN, ANSWER
    elif kind not in _WORK and attributes.get("gen_ai.operation.name") not in (
        "chat",
        "embeddings",
    ):
        facts.role = PLUMBING
    return facts


def read_content(span: Span) -> Content:
    attributes = span.attributes
    kind = text(attributes, _TYPE)
    given, result = (f"mastra.{kind}.{side}" for side in ("input", "output"))
    content = Content(messages.unquoted(attributes, given), messages.unquoted(attributes, result))
    content.input_messages = messages.from_json(content.input)
    answer = parse_object(attributes.get(result))
    if kind in ("model_step", "model_generation") and answer:
        parts = {"content": answer.get("text"), "tool_calls": answer.get("toolCalls")}
        said = messages.from_event({"message": parts}, "assistant").text
        content.output_messages = [Message("assistant", said, text(answer, "reasoningText") or "")]
    return content
