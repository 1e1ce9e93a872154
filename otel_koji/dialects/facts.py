"""What a span means, whichever producer wrote it."""

import math
from collections.abc import Iterable
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple

from otel_koji.spans.record import Attributes

LLM = "llm"
EMBEDDING = "embedding"
CHAIN = "chain"
AGENT = "agent"
TURN = "turn"  # one round of an agent's loop
TOOL = "tool"
RETRIEVER = "retriever"
RERANKER = "reranker"
GUARDRAIL = "guardrail"
PROMPT = "prompt"

# Roles: what a span does in the tree, where its kind does not say.
NODE = "node"  # a step that the author of a graph or workflow named
PLUMBING = "plumbing"  # a framework's or a transport's own span; never a stage
STREAM_END = "stream_end"  # holds the usage of a stream that an earlier sibling requested
ANSWER = "answer"  # a turn that holds the answer of the call beneath it
RAW = "raw"  # the provider's side of a call to which a gateway above gave an id of its own
ECHO = "echo"  # its usage may be a total over earlier runs of the same agent object
LIKELY_CALL = "likely_call"  # it looks like a call; the spans around it decide
BARE_COUNTS = "bare_counts"  # it has token counts under unknown keys, and names no model
HINTS_AT_CALL = "hints_at_call"  # too little for a call, but enough to make a run and be audited
PASSES_REPLY = "passes_reply"  # its own output is a model's reply, as a step's often is

# How a call was answered.
STREAMED = "streamed"
SPEECH = "speech"  # to or from audio

# Whether the input count, as the span gave it, included the cached tokens.
CACHE_APART = "apart"
CACHE_ASSUMED_IN = "assumed_in"

# How a span ended, where its status does not tell.
FAILED = "failed"
PAUSED = "paused"  # for a person
CANCELLED = "cancelled"  # whoever was waiting for it went away
PASSED = "passed"  # its error is only a framework's way to pass control on
AS_LAST_CHILD = "as_last_child"

# The doubts that one span can raise; `runs.doubts` explains them.
COUNTS_DISAGREE = "counts_disagree"
UNREAD_USAGE = "unread_usage"
CACHE_UNREPORTED = "cache_unreported"
HIDDEN_CALLS = "hidden_calls"
UNTRACED_CALL = "untraced_call"
STEPS_UNNAMED = "steps_unnamed"

MAX_COUNT = 10**12
_MAX_UNREAD = 16

# Counts by unit. Units have genai-prices' names: input_tokens, cache_write_1h_tokens, web_searches
# and so on.
Counts = dict[str, float]


class Facts(Struct, gc=False):
    """What is known of one span. A field is None if the span does not say."""

    kind: str | None = None
    step: str | None = None  # what a person would call the span, where that is not its name
    role: str | None = None
    outcome: str | None = None
    model: str | None = None  # the model that answered, else the one asked for
    request_model: str | None = None
    provider: str | None = None
    route: str | None = None  # the prefix that was taken off the model's name
    address: str | None = None  # host or host:port
    service_tier: str | None = None
    region: str | None = None  # where the provider says that it ran the model
    mode: str | None = None  # STREAMED or SPEECH
    cache_counting: str | None = None  # CACHE_APART or CACHE_ASSUMED_IN
    prompt_tokens: int | None = None  # includes cache reads and writes
    completion_tokens: int | None = None  # includes reasoning
    cache_read_tokens: int | None = None
    cache_write_tokens: int | None = None
    total_tokens: int | None = None
    units: Counts | None = None  # every other count
    unread: tuple[float, ...] | None = None  # numbers that look like token counts; see `runs.audit`
    # The producer's input and output counts, if the provider's reply replaced them.
    estimate: tuple[float, ...] | None = None
    cost_usd: float | None = None  # the producer's own figure
    response_id: str | None = None
    finish_reason: str | None = None  # in the producer's spelling
    time_to_first_token_ms: float | None = None
    stream_ms: float | None = None  # how long the stream took, on a `STREAM_END` span
    doubts: tuple[str, ...] | None = None

    @property
    def has_usage(self) -> bool:
        return not (self.prompt_tokens is self.completion_tokens is self.total_tokens is None)

    @property
    def cached_tokens(self) -> int:
        return (self.cache_read_tokens or 0) + (self.cache_write_tokens or 0)

    def leave_unread(self, numbers: Iterable[float | None]) -> None:
        if found := {number for number in numbers if number}:
            self.unread = tuple(sorted(found.union(self.unread or ())))[-_MAX_UNREAD:]

    def fill_from(self, other: "Facts") -> None:
        """Take from `other` whatever is not known here."""
        for name, mine, theirs in zip(_FIELDS, astuple(self), astuple(other), strict=False):
            if mine is None and theirs is not None:
                setattr(self, name, theirs)

    def doubt(self, code: str) -> None:
        if code not in (self.doubts or ()):
            self.doubts = (*(self.doubts or ()), code)


_FIELDS = Facts.__struct_fields__


class Evidence(Struct, gc=False):
    """The places where a dialect found a span's usage, other than its token-count attributes."""

    reply: Any = None  # the provider's raw reply, as text or as a structure
    usage: Any = None  # a usage object alone
    counts: Counts | None = None  # already read, by a dialect with arithmetic of its own
    input_excludes_cache: bool = False
    is_replay: bool = False  # a gateway answered from its own cache, so no model was called
    model_is_final: bool = False  # the span names the model that answered


class Message(Struct):
    role: str
    text: str
    reasoning: str = ""


class Content(Struct):
    """A span's input and output. `input` and `output` are the raw values, often JSON."""

    input: str | None = None
    output: str | None = None
    input_messages: list[Message] = []
    output_messages: list[Message] = []

    @property
    def prompt(self) -> str | None:
        return _readable(self.input_messages) or self.input

    @property
    def response(self) -> str | None:
        return _readable(self.output_messages) or (None if self.reasoning else self.output)

    @property
    def reasoning(self) -> str | None:
        return "\n\n".join(filter(None, (m.reasoning for m in self.output_messages))) or None


def _readable(messages: list[Message]) -> str:
    messages = [message for message in messages if message.text or not message.reasoning]
    if len(messages) == 1:
        return messages[0].text
    return "\n\n".join(f"{message.role}: {message.text}" for message in messages)


def call_kind(model: str | None) -> str:
    """Return LLM or EMBEDDING for a call of which only the model is known."""
    return EMBEDDING if model and "embed" in model.lower() else LLM


def text(attributes: Attributes, *keys: str) -> str | None:
    """Return the first text under one of `keys`. Of a list, take its first item."""
    for key in keys:
        value = attributes.get(key)
        if not value:
            continue
        if type(value) is list:
            value = value[0]
        if value and type(value) is str:
            return value
        if type(value) is int:
            return str(value)
    return None


def amount(attributes: Attributes, *keys: str) -> float | None:
    """Return the first number under one of `keys` that is not negative, NaN or absurdly large."""
    for key in keys:
        value: Any = attributes.get(key)
        if value is None:
            continue
        if type(value) is str:
            try:
                value = float(value)
            except ValueError:
                continue
        if type(value) in (int, float) and 0 <= value <= MAX_COUNT:
            return value  # type: ignore[no-any-return]
    return None


def count(attributes: Attributes, *keys: str) -> int | None:
    value = amount(attributes, *keys)
    return None if value is None else math.floor(value)
