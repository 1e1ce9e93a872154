"""Write a made-up run as spans, on a clock that moves only when told to."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from random import Random
from typing import Any, NamedTuple

from msgspec.structs import replace
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects.genai import FIRST_CHUNK_SECONDS
from otel_koji.spans.record import FLAG_KNOWS_REMOTE, STATUS_ERROR, Attributes, Origin, Span
from otel_koji.times import timestamp
from otel_koji_collector.samples.filler import filler

_MS = 1_000_000
NOW = "{now}"  # in a system prompt, it becomes the time at which the call began
_SYSTEM_PROMPT = f"{OI.LLM_INPUT_MESSAGES}.0.message.content"


class Failure(Exception):
    """Fails every span that it passes through, as an application's error would."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind


class Visit(NamedTuple):
    """Who asked, and how far into which conversation."""

    user: str
    customer: str
    session: int
    turn: int = 0


class Script:
    def __init__(self, chance: Random, agent_id: str, visit: Visit) -> None:
        self.chance, self.visit = chance, visit
        self.clock = 0.0  # milliseconds since the run began
        self._trace_id = f"{chance.getrandbits(128):032x}"
        self._origin = Origin({"service.name": agent_id}, "otel-koji sample data")
        self._open = [""]
        self._spans: list[Span] = []

    def spans(self, start_ms: int) -> list[Span]:
        shift = start_ms * _MS
        spans = [
            replace(span, start_ns=span.start_ns + shift, end_ns=span.end_ns + shift)
            for span in self._spans
        ]
        for span in spans:
            if NOW in (text := span.attributes.get(_SYSTEM_PROMPT, "")):
                timed = text.replace(NOW, timestamp(span.start_ns // _MS))
                span.attributes = span.attributes | {_SYSTEM_PROMPT: timed}
        return spans

    def about(self, typical: float, spread: float = 0.25) -> float:
        return typical * self.chance.lognormvariate(0, spread)

    def happens(self, rate: float) -> bool:
        return self.chance.random() < rate

    def wait(self, typical_ms: float) -> None:
        self.clock += self.about(typical_ms)

    @contextmanager
    def span(self, name: str, kind: str | None, attributes: Attributes) -> Iterator[Span]:
        span = Span(
            self._trace_id,
            f"{self.chance.getrandbits(64):016x}",
            self._open[-1],
            name,
            round(self.clock * _MS),
            0,
            {OI.OPENINFERENCE_SPAN_KIND: kind, **attributes} if kind else attributes,
            self._origin,
            flags=FLAG_KNOWS_REMOTE,
        )
        self._spans.append(span)
        self._open.append(span.span_id)
        try:
            yield span
        except Failure as failure:
            span.status, span.status_message = STATUS_ERROR, str(failure)
            span.attributes["error.type"] = failure.kind
            raise
        finally:
            self._open.pop()
            self.wait(2)
            span.end_ns = round(self.clock * _MS)

    @contextmanager
    def pipeline(
        self, name: str, version: str, catalog: str | list[str], dialogue: tuple[str, str]
    ) -> Iterator[Attributes]:
        """`dialogue` is the run's input, and its output if it succeeds."""
        attributes = {
            koji.PIPELINE_NAME: name,
            koji.RUN_CATALOG: catalog,
            koji.AGENT_VERSION: version,
            koji.REQUEST_ID: f"sample-{self.chance.getrandbits(24):06x}",
            koji.LABEL_PREFIX + "customer": self.visit.customer,
            OI.USER_ID: self.visit.user,
            OI.INPUT_VALUE: dialogue[0],
        }
        with suppress(Failure), self.span(name, "CHAIN", attributes) as span:
            yield span.attributes
            span.attributes[OI.OUTPUT_VALUE] = dialogue[1]

    @contextmanager
    def stage(self, name: str, **summary: Any) -> Iterator[None]:
        attributes = {koji.STAGE_NAME: name, koji.STAGE_SUMMARY: json.dumps(summary)}
        with self.span(name, "CHAIN", attributes):
            yield

    def skip(self, name: str, reason: str) -> None:
        with self.span(name, "CHAIN", {koji.STAGE_NAME: name, koji.STAGE_SKIP_REASON: reason}):
            pass

    def step(self, name: str, kind: str, typical_ms: float, given: str, result: str) -> None:
        with self.span(name, kind, {OI.INPUT_VALUE: given, OI.OUTPUT_VALUE: result}):
            self.wait(typical_ms)

    def query(self, name: str, statement: str, typical_ms: float) -> None:
        with self.span(name, None, {"db.system.name": "postgresql", "db.query.text": statement}):
            self.wait(typical_ms)

    def chat(
        self,
        model: str,
        dialogue: tuple[str, str, str] | None,
        tokens: tuple[float, float],
        typical_ms: float,
        error: Failure | None = None,
        *,
        cached: float = 0,
        streamed: bool = False,
        counted: bool = True,
        spread: float = 0.2,
    ) -> None:
        """`model` is provider/name; `dialogue` is the system's, the user's and the answer.

        The user's message is filled up to the prompt's size. With None, no text is recorded.
        A longer answer takes longer, and a stream begins later after more input that is not cached.
        """
        prompt, completion = round(self.about(tokens[0], spread)), round(self.about(tokens[1], 0.2))
        provider, _, name = model.partition("/")
        attributes: Attributes = {OI.LLM_PROVIDER: provider, OI.LLM_MODEL_NAME: name}
        answer: Attributes = {OI.LLM_FINISH_REASON: "stop"}
        if dialogue:
            # A generator of its own leaves the runs' figures the same whatever the text takes.
            asked = f"{dialogue[1]}\n\n{filler(Random(self.clock), prompt - 40)}"
            for index, message in enumerate((("system", dialogue[0]), ("user", asked))):
                key = f"{OI.LLM_INPUT_MESSAGES}.{index}.message"
                attributes[f"{key}.role"], attributes[f"{key}.content"] = message
            answer[f"{OI.LLM_OUTPUT_MESSAGES}.0.message.role"] = "assistant"
            answer[f"{OI.LLM_OUTPUT_MESSAGES}.0.message.content"] = dialogue[2]
        with self.span("chat", "LLM", attributes) as span:
            first_ms = self.about(150 + 0.08 * prompt * (1 - 0.9 * cached) if streamed else 150)
            self.clock += first_ms
            if error:
                raise error
            self.clock += self.about((typical_ms - 150) * completion / tokens[1], 0.12)
            span.attributes |= answer
            if streamed:
                span.attributes[FIRST_CHUNK_SECONDS] = round(first_ms / 1000, 3)
            if counted:
                span.attributes[OI.LLM_TOKEN_COUNT_PROMPT] = prompt
                span.attributes[OI.LLM_TOKEN_COUNT_COMPLETION] = completion
                read = round(prompt * cached)
                span.attributes[OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_READ] = read
                span.attributes[OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_WRITE] = 0

    def embed(self, model: str, text: str, typical_ms: float) -> None:
        provider, _, name = model.partition("/")
        attributes = {
            OI.LLM_PROVIDER: provider,
            OI.EMBEDDING_MODEL_NAME: name,
            OI.INPUT_VALUE: text,
            OI.LLM_TOKEN_COUNT_PROMPT: len(text) // 4,
        }
        with self.span("embed", "EMBEDDING", attributes):
            self.wait(typical_ms)

    def in_parallel(self, branches: int) -> Iterator[int]:
        """Each turn of the loop starts at the same moment; the clock ends with the last."""
        start = end = self.clock
        try:
            for branch in range(branches):
                self.clock = start + 4 * branch
                yield branch
                end = max(end, self.clock)
        finally:
            self.clock = max(end, self.clock)
