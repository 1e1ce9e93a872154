"""Google ADK's first schema, which has Gemini's request and reply beside `gen_ai.*`."""

from otel_koji.dialects import messages
from otel_koji.dialects.facts import Content, Evidence, Facts
from otel_koji.spans.record import Span
from otel_koji.spans.values import parse_object

_REQUEST, _RESPONSE = "gcp.vertex.agent.llm_request", "gcp.vertex.agent.llm_response"
_ARGUMENTS, _RESULT = "gcp.vertex.agent.tool_call_args", "gcp.vertex.agent.tool_response"

MARKERS = frozenset({_REQUEST, _RESPONSE, _ARGUMENTS})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    evidence.reply = span.attributes.get(_RESPONSE)
    return Facts()


def read_content(span: Span) -> Content:
    attributes = span.attributes
    if _ARGUMENTS in attributes:
        return Content(
            messages.as_text(attributes, _ARGUMENTS), messages.as_text(attributes, _RESULT)
        )
    request = parse_object(attributes.get(_REQUEST))
    system = messages.instructions(parse_object(request.get("config")).get("system_instruction"))
    return Content(
        input_messages=system + messages.from_json(request),
        output_messages=messages.answer_in(attributes.get(_RESPONSE)),
    )
