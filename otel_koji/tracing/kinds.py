"""The decorators `llm_span`, `tool_span` and six more, which also work as context managers."""

import copy
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self, overload

from openinference.semconv.trace import OpenInferenceSpanKindValues as Kind
from openinference.semconv.trace import RerankerAttributes
from openinference.semconv.trace import SpanAttributes as OI
from opentelemetry.context import Context

from otel_koji.dialects.genai import FIRST_CHUNK_SECONDS
from otel_koji.process_state import state
from otel_koji.spans.record import Attributes
from otel_koji.spans.values import clean_text
from otel_koji.tracing import recording
from otel_koji.tracing.recording import REDACTED, Hiding, field
from otel_koji.tracing.scope import Function, Scope

MAX_YIELDS_KEPT = 10_000

_FROM_CONTEXT = (OI.SESSION_ID, OI.USER_ID, OI.METADATA, OI.TAG_TAGS)
_MODEL_KEYS = {
    Kind.EMBEDDING: OI.EMBEDDING_MODEL_NAME,
    Kind.RERANKER: RerankerAttributes.RERANKER_MODEL_NAME,
}


class KindSpan(Scope):
    """A span of one kind, such as a model call or a tool call.

    As a decorator, it records the function's arguments and result. In a `with` block, call
    `set_input`, `set_output` and `set_usage` yourself.
    """

    def __init__(self, kind: Kind, name: str | None, attributes: Attributes) -> None:
        super().__init__(name or kind.value.lower(), attributes)
        self._kind, self._named = kind, name is not None
        self._parameters: tuple[str, ...] = ()
        self._hide: Hiding
        self._main_input: Any = None
        self._items: list[Any] | None = None
        # Both sets of attributes are written when the span ends, figures first. If the span passes
        # the SDK's limit on attributes, only content is lost.
        self._figures: Attributes = {}
        self._content: Attributes = {}

    def set_input(self, value: Any) -> None:
        """Record the span's input."""
        self._guarded(self._record_input, value, value if isinstance(value, Mapping) else {})

    def set_output(self, value: Any) -> None:
        """Record the span's output, and any usage, documents or guardrail verdict found in it."""
        self._guarded(self._on_result, value)

    def set_usage(
        self,
        *,
        prompt_tokens: int | None = None,
        completion_tokens: int | None = None,
        cache_read_tokens: int | None = None,
        cache_write_tokens: int | None = None,
        cost_usd: float | None = None,
    ) -> None:
        """Record token counts and cost. `prompt_tokens` includes cache reads and cache writes."""
        given = {
            OI.LLM_TOKEN_COUNT_PROMPT: prompt_tokens,
            OI.LLM_TOKEN_COUNT_COMPLETION: completion_tokens,
            OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_READ: cache_read_tokens,
            OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_WRITE: cache_write_tokens,
            OI.LLM_COST_TOTAL: cost_usd,
        }
        self._figures |= {key: value for key, value in given.items() if value is not None}

    def mark_first_token(self) -> None:
        """Record the time to the first token. Call it as output arrives; only the first counts."""
        if self._started and FIRST_CHUNK_SECONDS not in self._figures:
            self._figures[FIRST_CHUNK_SECONDS] = max(state.clock() - self._start_ns, 0) / 1e9

    def _for_function(self, function: Callable[..., Any]) -> Self:
        template = copy.copy(self)
        function = inspect.unwrap(getattr(function, "__func__", function))
        if not self._named:
            template._name = getattr(function, "__name__", type(function).__name__)
        template._attributes = attributes = dict(self._attributes)
        if code := getattr(function, "__code__", None):
            template._parameters = code.co_varnames[: code.co_argcount]
            attributes["code.function.name"] = f"{function.__module__}.{function.__qualname__}"
            attributes["code.file.path"] = clean_text(code.co_filename)
            attributes["code.line.number"] = code.co_firstlineno
        if self._kind is Kind.TOOL and (description := inspect.getdoc(function)):
            attributes[OI.TOOL_DESCRIPTION] = description
        return template

    def _check(self, parent: Context) -> Context:
        self._hide, self._figures, self._content = Hiding(), {}, {}
        added: Attributes = {key: parent[key] for key in _FROM_CONTEXT if parent.get(key)}
        name_keys = {Kind.TOOL: OI.TOOL_NAME, Kind.AGENT: OI.AGENT_NAME}
        if key := "guardrail.name" if self._kind is Kind.GUARDRAIL else name_keys.get(self._kind):
            added[key] = self._name
        if added:
            self._attributes = self._attributes | added
        return parent

    @property
    def _is_kept(self) -> bool:
        return self._shadow is not None or self._span.is_recording()

    def _on_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        named = dict(zip(self._parameters, args, strict=False)) | kwargs
        if len(args) > len(self._parameters):
            named["args"] = args[len(self._parameters) :]
        if self._parameters[:1] in (("self",), ("cls",)):
            named.pop(self._parameters[0], None)
        if named:
            self._record_input(next(iter(named.values())) if len(named) == 1 else named, named)

    def _record_input(self, value: Any, named: Mapping[str, Any]) -> None:
        if not self._is_kept:
            return
        hide, kind = self._hide, self._kind
        hidden = hide("inputs")
        self._content |= recording.value_attributes(
            value, OI.INPUT_VALUE, OI.INPUT_MIME_TYPE, hidden
        )
        if kind not in (Kind.LLM, Kind.EMBEDDING, Kind.RERANKER):
            return
        if isinstance(model := named.get("model"), str):
            key = _MODEL_KEYS.get(kind, OI.LLM_MODEL_NAME)
            self._figures[key] = self._attributes.get(key, model)
        others = [item for name, item in named.items() if name != "model"] or [value]
        text = next((item for item in others if isinstance(item, str)), None)
        listed = next((item for item in others if isinstance(item, list | tuple)), None)
        if kind is Kind.EMBEDDING:
            self._main_input = copy.copy(listed) if text is None else text
        elif kind is Kind.LLM and listed and not (hidden or hide("input_messages")):
            prefix = OI.LLM_INPUT_MESSAGES
            self._content |= recording.message_attributes(prefix, listed, hide("input_text"))
        elif kind is Kind.RERANKER:
            if text is not None:
                query = REDACTED if hidden else clean_text(text)
                self._figures[RerankerAttributes.RERANKER_QUERY] = query
            if not hidden:
                prefix = RerankerAttributes.RERANKER_INPUT_DOCUMENTS
                self._content |= recording.document_attributes(prefix, listed, False)

    def _on_item(self, item: Any) -> None:
        if self._items is None:
            self._items = []
        if self._kind is Kind.LLM:
            if FIRST_CHUNK_SECONDS not in self._figures and not recording.is_preamble(item):
                self.mark_first_token()
            self._note_response(item)
            item = recording.response_text(item) or ""
        if len(self._items) < MAX_YIELDS_KEPT and self._is_kept:
            self._items.append(item)

    def _note_response(self, response: Any) -> None:
        found = recording.response_attributes(response)
        if self._kind is Kind.EMBEDDING and OI.LLM_MODEL_NAME in found:
            found[OI.EMBEDDING_MODEL_NAME] = found.pop(OI.LLM_MODEL_NAME)
        self._figures |= found

    def _on_result(self, result: Any) -> None:
        if not self._is_kept:
            return
        hide, kind = self._hide, self._kind
        hidden = hide("outputs")
        details: Attributes = {}
        if kind is Kind.LLM:
            self._note_response(result)
            text = recording.response_text(result)
            if text is not None and not (hidden or hide("output_messages")):
                answer = [{"role": "assistant", "content": text}]
                prefix = OI.LLM_OUTPUT_MESSAGES
                details = recording.message_attributes(prefix, answer, hide("output_text"))
        elif kind is Kind.EMBEDDING:
            self._note_response(result)
            self._content |= recording.embedding_attributes(self._main_input, result, hide)
            return  # the output value would repeat the vectors
        elif kind is Kind.RETRIEVER:
            hidden = hidden or hide("retrieval_documents")
            details = recording.document_attributes(OI.RETRIEVAL_DOCUMENTS, result, hidden)
        elif kind is Kind.RERANKER and not hidden:
            prefix = RerankerAttributes.RERANKER_OUTPUT_DOCUMENTS
            details = recording.document_attributes(prefix, result, False)
        elif kind is Kind.GUARDRAIL:
            self._figures |= _verdict(result)
        if result is not None:
            keys = OI.OUTPUT_VALUE, OI.OUTPUT_MIME_TYPE
            self._content = recording.value_attributes(result, *keys, hidden) | self._content
        self._content = details | self._content if kind is Kind.LLM else self._content | details

    def _on_end(self, error: BaseException | None) -> None:
        if (items := self._items) is not None:
            is_text = self._kind is not Kind.RETRIEVER and all(type(x) is str for x in items)
            self._guarded(self._on_result, "".join(items) if is_text else items)
        figures = self._figures
        if self._kind is Kind.GUARDRAIL and error is not None:
            figures["guardrail.result"] = "fail"
        counts = figures.get(OI.LLM_TOKEN_COUNT_PROMPT), figures.get(OI.LLM_TOKEN_COUNT_COMPLETION)
        if counts != (None, None):
            with suppress(TypeError):
                figures[OI.LLM_TOKEN_COUNT_TOTAL] = (counts[0] or 0) + (counts[1] or 0)
        self._set(figures | self._content)
        self._content, self._items = {}, None

    def _restore_identity(self) -> None:
        self._set(self._attributes | self._figures)


def _verdict(result: Any) -> Attributes:
    """Return the attributes for a guardrail's result.

    The guardrail failed if the result is False, if its `passed` is False, or if its first item is
    False.
    """
    passed = result if isinstance(result, bool) else field(result, "passed", "0")
    verdict: Attributes = {"guardrail.result": "fail" if passed is False else "pass"}
    if isinstance(score := field(result, "score"), int | float):
        verdict["guardrail.score"] = score
    return verdict


class KindDecorator:
    """Creates spans of one kind: as `@tool_span`, as `@tool_span("lookup")` or in a `with`."""

    def __init__(self, kind: Kind) -> None:
        self._kind = kind

    @overload
    def __call__(self, name: Function, /) -> Function: ...

    @overload
    def __call__(
        self,
        name: str | None = None,
        *,
        model: str | None = None,
        provider: str | None = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> KindSpan: ...

    def __call__(
        self,
        name: Any = None,
        *,
        model: str | None = None,
        provider: str | None = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> Any:
        fixed: Attributes = {OI.OPENINFERENCE_SPAN_KIND: self._kind.value}
        if model:
            fixed[_MODEL_KEYS.get(self._kind, OI.LLM_MODEL_NAME)] = model
        if provider:
            fixed[OI.LLM_PROVIDER] = provider
        fixed |= attributes or {}
        if name is None or isinstance(name, str):
            return KindSpan(self._kind, name and clean_text(name), fixed)
        return KindSpan(self._kind, None, fixed)(name)


llm_span = KindDecorator(Kind.LLM)
chain_span = KindDecorator(Kind.CHAIN)
agent_span = KindDecorator(Kind.AGENT)
retrieval_span = KindDecorator(Kind.RETRIEVER)
embedding_span = KindDecorator(Kind.EMBEDDING)
reranker_span = KindDecorator(Kind.RERANKER)
tool_span = KindDecorator(Kind.TOOL)
guardrail_span = KindDecorator(Kind.GUARDRAIL)
