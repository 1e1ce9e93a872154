"""Read what a span's attributes mean, in whichever convention they were written.

Each convention is a dialect: a module with `MARKERS`, `read_facts` and `read_content`.

It may also have `SPAN_NAMES`, for spans of its own that no attribute marks.
A dialect only says what a span is and where things are. Counts are read and reconciled in one way
for all of them. A span may speak several dialects; for each fact, the first that knows it wins.
"""

import re

from otel_koji.dialects import (
    adk,
    agent_framework,
    circumstances,
    genai,
    generic,
    genkit,
    haystack,
    langfuse,
    langsmith,
    lifted,
    litellm,
    logfire,
    mastra,
    mcp,
    messages,
    mlflow,
    model_names,
    openinference,
    openllmetry,
    prefect,
    vercel,
)
from otel_koji.dialects.facts import (
    AGENT,
    AS_LAST_CHILD,
    CACHE_UNREPORTED,
    CHAIN,
    ECHO,
    EMBEDDING,
    FAILED,
    HINTS_AT_CALL,
    LLM,
    PASSES_REPLY,
    PLUMBING,
    UNTRACED_CALL,
    Content,
    Evidence,
    Facts,
)
from otel_koji.dialects.producers import Producer, producer_of
from otel_koji.dialects.shapes import Shape, Shapes
from otel_koji.dialects.usage import read_usage
from otel_koji.spans.record import STATUS_ERROR, Attributes, Span

DIALECTS = (
    *(litellm, logfire, openinference, vercel, langfuse, openllmetry, langsmith, mlflow),
    *(mastra, genkit, haystack, adk, agent_framework, prefect, genai, mcp),
)

_shapes = Shapes(DIALECTS)
_NAMED_SPANS = {name: [each] for each in DIALECTS for name in getattr(each, "SPAN_NAMES", ())}
_TRANSPORT_NAMES = (" http send", " http receive", " websocket send", " websocket receive")
# Outputs that hold no answer: an empty state, LangChain's record of a failed call, and a stream
# that nobody read.
_NO_OUTPUT = re.compile(r'\{\}$|\{"generations": ?\[\[\{"text": ?"",|<[\w.]+ object at 0x\w+>$')
# The conventions' name for a call's span, which is all that some producers leave of a failed one.
_CALL_NAME = re.compile(r"(chat|text_completion|generate_content|embeddings) (\S*\d\S*)")


def read_facts(span: Span) -> Facts:
    """Return what a span's own attributes say. Its events are read in `events`."""
    attributes = span.attributes
    shape = _shapes.of(attributes)
    evidence = Evidence()
    facts = None
    for dialect in _NAMED_SPANS.get(span.name, shape.dialects):
        found: Facts = dialect.read_facts(span, evidence)
        if facts is None:
            facts = found
        else:
            facts.fill_from(found)
    if facts is None:
        facts = _unmarked(span)
    if shape.holding:
        generic.read_identity(span, shape, facts)
    if facts.kind == LLM and "embed" in (facts.model or facts.request_model or ""):
        facts.kind = EMBEDDING  # several producers have one kind for every call
    producer = producer_of(span.origin.scope_name)
    may_be_call = facts.kind in (LLM, EMBEDDING) or evidence.usage is not None
    may_be_call |= shape.has_usage_keys or (facts.kind is None and not shape.is_plain)
    if evidence.is_replay:
        facts.model = facts.request_model = None  # no model was asked
    elif may_be_call:
        _read_call(span, shape, facts, evidence, producer)
    if facts.model or facts.request_model or facts.provider:
        names = model_names.tidy(facts.provider, facts.model, facts.request_model)
        facts.provider, facts.route, facts.model, facts.request_model = names
    is_transport = shape.is_transport or span.name.endswith(_TRANSPORT_NAMES)
    if is_transport and facts.kind is None and not facts.has_usage:
        facts.unread = None if facts.role == PASSES_REPLY else facts.unread  # it only relays one
        facts.role = PLUMBING if facts.role in (None, HINTS_AT_CALL, PASSES_REPLY) else facts.role
        if shape.circumstances and circumstances.is_model_request(span):
            facts.doubt(UNTRACED_CALL)  # the audit removes it if a call's span overlaps this one
    if span.events or span.status == STATUS_ERROR or facts.outcome or producer.hides_failure:
        facts.outcome = _outcome(span, facts, producer)
    if shape.lifted:
        lifted.restore(attributes, shape.lifted, facts)
    return facts


def has_usage_keys(attributes: Attributes) -> bool:
    """Whether these attributes, of a span or an event, may name a model or count tokens."""
    if _shapes.of(attributes).has_usage_keys:
        return True
    return any(type(value) is dict and has_usage_keys(value) for value in attributes.values())


def is_plain(span: Span) -> bool:
    """Tell quickly that a span cannot make a run, which is true of most of a service's spans."""
    return (
        _shapes.of(span.attributes).is_plain
        and span.status != STATUS_ERROR
        and span.name not in _NAMED_SPANS
        and not any(has_usage_keys(event.attributes) for event in span.events)
    )


def read_content(*spans: Span) -> Content:
    """Return the input and output text of a span, or of the spans that record one call."""
    content = Content()
    for span in spans:
        spoken = _NAMED_SPANS.get(span.name) or _shapes.of(span.attributes).dialects
        # Plain input.value and output.value, and GenAI's text, come on spans that name no kind.
        unspoken = [openinference, genai] if genai.has_content(span) else [openinference]
        for dialect in dict.fromkeys(spoken + unspoken):
            found: Content = dialect.read_content(span)
            content.input = content.input or found.input
            content.output = content.output or found.output
            content.input_messages = content.input_messages or found.input_messages
            content.output_messages = content.output_messages or found.output_messages
    if content.output and not content.output_messages and _NO_OUTPUT.match(content.output):
        content.output = None
    content.input = content.input and messages.without_blobs(content.input)
    content.output = content.output and messages.without_blobs(content.output)
    return content


def _unmarked(span: Span) -> Facts:
    if span.status == STATUS_ERROR and (match := _CALL_NAME.fullmatch(span.name[:300])):
        return Facts(genai.KINDS[match[1]], request_model=match[2])
    return Facts()


def _read_call(span: Span, shape: Shape, facts: Facts, evidence: Evidence, by: Producer) -> None:
    evidence.input_excludes_cache |= by.input_excludes_cache
    if shape.circumstances or span.events:
        circumstances.read_call(span, shape.circumstances, facts)
    read_usage(span, shape, facts, evidence)
    if by.zeroes_claudes_cache and "claude" in (facts.model or "") and not facts.cache_read_tokens:
        facts.cache_read_tokens = facts.cache_write_tokens = None
        facts.doubt(CACHE_UNREPORTED)
    if by.lifetime_totals and facts.kind in (AGENT, CHAIN):
        facts.role = facts.role or ECHO


def _outcome(span: Span, facts: Facts, producer: Producer) -> str | None:
    raised = bool(circumstances.raised_by(span))
    if (span.failed or raised or facts.outcome == FAILED) and (
        outcome := circumstances.control_flow(span)
    ):
        return outcome
    # Elsewhere, an exception event on a span that did not fail is one that was handled.
    if raised and producer.cannot_set_error:
        return FAILED
    # An agent of such a producer takes the status of its last child. A workflow does so only if it
    # failed, since it may go on past a failed step.
    hides = producer.hides_failure and facts.kind in ((AGENT, CHAIN) if span.failed else (AGENT,))
    return facts.outcome or (AS_LAST_CHILD if hides else None)
