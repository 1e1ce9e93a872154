"""What a span means, whichever producer wrote it."""

import math
from typing import Any

from msgspec import Struct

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

MAX_COUNT = 10**12


class Facts(Struct, gc=False):
    """None always means that the span does not say."""

    kind: str | None = None
    step: str | None = None  # what a person would call the span, where that is not its name
    model: str | None = None  # the model that answered, else the one asked for
    request_model: str | None = None
    provider: str | None = None
    prompt_tokens: int | None = None  # includes cache reads and writes
    completion_tokens: int | None = None
    cache_read_tokens: int | None = None
    cache_write_tokens: int | None = None
    total_tokens: int | None = None
    cost_usd: float | None = None  # the producer's own estimate
    response_id: str | None = None
    finish_reason: str | None = None  # in the producer's spelling
    time_to_first_token_ms: float | None = None

    @property
    def has_usage(self) -> bool:
        return not (self.prompt_tokens is self.completion_tokens is self.total_tokens is None)

    def fill_from(self, other: "Facts") -> None:
        """Take from `other` whatever is not known here."""
        for name in self.__struct_fields__:
            if getattr(self, name) is None:
                setattr(self, name, getattr(other, name))


class Message(Struct):
    role: str
    text: str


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
        return _readable(self.output_messages) or self.output


def _readable(messages: list[Message]) -> str:
    if len(messages) == 1:
        return messages[0].text
    return "\n\n".join(f"{message.role}: {message.text}" for message in messages)


def text(attributes: Attributes, *keys: str) -> str | None:
    """The first of `keys` that holds text; of a list, its first item."""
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
    """The first of `keys` that holds a plausible number: not negative, NaN or absurdly large."""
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
