"""Read a call's address, service tier and time to first token, and how a span ended."""

import re
from collections.abc import Sequence
from datetime import datetime

from otel_koji.dialects.facts import CANCELLED, PASSED, PAUSED, STREAMED, Facts, amount, text
from otel_koji.spans.record import KIND_SERVER, Attributes, Span

FIRST_CHUNK_SECONDS = "gen_ai.response.time_to_first_chunk"

_ADDRESS = ("server.address", "url.full", "http.url", "gen_ai.openai.api_base", "net.peer.name")
# The keys of the service tier. The tier that was served comes before the one asked for.
_TIER = (
    "anthropic.response.speed",
    "openai.response.service_tier",
    "gen_ai.openai.response.service_tier",
    "gen_ai.response.service_tier",
    "anthropic.response.service_tier",
    "llm.openai.service_tier",
    "openai.request.service_tier",
    "gen_ai.openai.request.service_tier",
    "gen_ai.request.service_tier",
)
_FIRST_TOKEN_MS = ("ai.response.msToFirstChunk", "ai.stream.msToFirstChunk", "ttft_ms")
_FIRST_TOKEN_SECONDS = (
    FIRST_CHUNK_SECONDS,
    "gen_ai.client.operation.time_to_first_chunk",
    "gen_ai.server.time_to_first_token",
    "gen_ai.latency.time_to_first_token",
    "metrics.ttfb",
)
_FIRST_TOKEN_TIME = ("mastra.completion_start_time", "langfuse.observation.completion_start_time")
_FIRST_TOKEN_EVENTS = frozenset(
    {"First Token Stream Event", "mlflow.chunk.item.0", "ai.stream.firstChunk", "new_token"}
    | {"llm.content.completion.chunk", "gen_ai.content.completion.chunk"}
)
KEYS = frozenset({*_ADDRESS, *_TIER, *_FIRST_TOKEN_MS, *_FIRST_TOKEN_SECONDS, *_FIRST_TOKEN_TIME})

_HOST = re.compile(r"(?:\w+://)?(?:[^/@]*@)?(\[[^\]]*\]|[^/:?#]+)(?::(\d+))?")
# LangGraph pauses for a person, and hands over to a parent graph, by raising.
_CONTROL_FLOW = re.compile(
    r"(?:[\w.]+[.:] ?)?(?:(GraphInterrupt|NodeInterrupt)|ParentCommand|GraphBubbleUp)\b"
)
# What Python, ASGI servers, JavaScript, Go, Java, Ruby and .NET raise when the caller has gone.
_CANCELLATION = re.compile(
    r"(?:[\w.]+\.)?(?:GeneratorExit|CancelledError|ClientDisconnect(?:ed)?|WebSocketDisconnect"
    r"|AbortError|APIUserAbortError|ResponseAborted|CancellationException|ClientAbortException"
    r"|(?:Operation|Task)CanceledException|AsyncRequestNotUsableException"
    r"|ClientConnectionResetError|ActionController::Live::ClientDisconnected)\b"
    r"|(?:.*: )?context canceled$|(?:This|The) operation was aborted\.?$"
)
_TIMEOUT = re.compile(
    "time(?:d |-)?out", re.IGNORECASE
)  # some clients report one as a cancellation
_GRPC_CANCELLED = 1
_CLIENT_CLOSED = 499
_MODEL_API = re.compile(
    r"(?:/chat/completions|/v1/(?:messages|responses|embeddings)|/converse(?:-stream)?"
    r"|:(?:streamG|g)enerateContent|:11434/api/(?:chat|generate))(?:\?|$)"
)
_CLOCK_SLACK_MS = 50


def read_call(span: Span, keys: frozenset[str], facts: Facts) -> None:
    """Set a call's address, tier and time to first token. `keys` are its keys among `KEYS`."""
    attributes = span.attributes
    if keys:
        if not keys.isdisjoint(_ADDRESS):
            facts.address = address_of(attributes)
        if not keys.isdisjoint(_TIER):
            facts.service_tier = text(attributes, *_TIER)
    start, end = span.interval_ns
    duration_ms = (end - start) / 1e6
    first_ms = _stated_first_token_ms(span, duration_ms) if keys else None
    if first_ms is None:
        moment = next((e.time_ns for e in span.events if e.name in _FIRST_TOKEN_EVENTS), None)
        first_ms = None if moment is None else (moment - start) / 1e6
    # Some producers give a call that was not streamed its whole duration.
    is_whole = attributes.get("gen_ai.request.stream") is False
    if first_ms is not None and 0 < first_ms <= duration_ms + _CLOCK_SLACK_MS and not is_whole:
        facts.time_to_first_token_ms = round(float(first_ms), 3)
        facts.mode = facts.mode or STREAMED


def address_of(attributes: Attributes, keys: Sequence[str] = _ADDRESS) -> str | None:
    match = _HOST.match((text(attributes, *keys) or "")[:300])
    if match is None:
        return None
    port = match[2] or text(attributes, "server.port", "net.peer.port")
    return f"{match[1]}:{port[:5]}".lower() if port else match[1].lower()


def is_model_request(span: Span) -> bool:
    """Whether an HTTP span is a request, on its way out, that a model's API answered."""
    url = text(span.attributes, "url.full", "http.url") or ""
    is_post = text(span.attributes, "http.request.method", "http.method") == "POST"
    return is_post and span.kind != KIND_SERVER and not span.failed and bool(_MODEL_API.search(url))


def _stated_first_token_ms(span: Span, duration_ms: float) -> float | None:
    attributes = span.attributes
    if (ms := amount(attributes, *_FIRST_TOKEN_MS)) is not None:
        return ms
    if (seconds := amount(attributes, *_FIRST_TOKEN_SECONDS)) is not None:
        # Strands writes milliseconds under a key for seconds; only one reading fits in the span.
        return seconds * 1000 if seconds * 1000 <= duration_ms + _CLOCK_SLACK_MS else seconds
    if written := text(attributes, *_FIRST_TOKEN_TIME):
        try:
            moment = datetime.fromisoformat(written.strip('"'))
        except ValueError:
            return None
        if moment.tzinfo is not None:
            return moment.timestamp() * 1000 - span.start_ns / 1e6
    return None


def raised_by(span: Span) -> Attributes:
    """Return the attributes of the span's last exception event."""
    return next((e.attributes for e in reversed(span.events) if e.name == "exception"), {})


def control_flow(span: Span) -> str | None:
    """Return PAUSED, PASSED or CANCELLED for a span whose error is not a real failure."""
    raised = raised_by(span)
    said = text(raised, "exception.type"), text(raised, "exception.message"), span.status_message
    is_timeout = any(_TIMEOUT.search(words[:200]) for words in said if words)
    for words in (*said, text(span.attributes, "error.type")):
        if words and (match := _CONTROL_FLOW.match(words[:200])):
            return PAUSED if match[1] else PASSED
        if words and _CANCELLATION.match(words[:200]) and not is_timeout:
            return CANCELLED
    status = amount(span.attributes, "http.response.status_code", "http.status_code")
    code = amount(span.attributes, "rpc.grpc.status_code")
    has_left = status == _CLIENT_CLOSED or code == _GRPC_CANCELLED
    return CANCELLED if has_left and span.kind == KIND_SERVER else None
