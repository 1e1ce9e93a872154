"""Turn Python values into OpenInference attributes, and follow its settings to hide content."""

import os
import sys
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import msgspec
from openinference.semconv.trace import (
    DocumentAttributes,
    EmbeddingAttributes,
    MessageAttributes,
    OpenInferenceMimeTypeValues,
)
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji.dialects import genai
from otel_koji.spans.record import Attributes
from otel_koji.spans.values import clean_text, clean_value, json_safe

REDACTED = "__REDACTED__"
_JSON, _TEXT = OpenInferenceMimeTypeValues.JSON.value, OpenInferenceMimeTypeValues.TEXT.value
_NO_OVERRIDES = SimpleNamespace()
# Anthropic's and the Responses API's events that come before any output.
_OPENING_EVENTS = (
    "message_start",
    "content_block_start",
    "ping",
    "response.created",
    "response.queued",
    "response.in_progress",
    "response.output_item.added",
    "response.content_part.added",
)
_OUTPUT_FIELDS = ("content", "tool_calls", "tool_call_chunks", "function_call", "refusal", "audio")
_REASONING_FIELDS = ("reasoning", "reasoning_content", "additional_kwargs")


class Hiding:
    """Tells which content a span must hide. Call it with names such as "inputs".

    It reads the OPENINFERENCE_HIDE_* variables, and the `using_trace_config` block that the span
    began in.
    """

    def __init__(self) -> None:
        config = sys.modules.get("openinference.instrumentation.config")
        current = getattr(config, "get_current_trace_config", None)
        self._overrides = current(_NO_OVERRIDES) if current else _NO_OVERRIDES

    def __call__(self, *names: str) -> bool:
        return any(
            getattr(self._overrides, f"hide_{name}", False)
            or os.environ.get(f"OPENINFERENCE_HIDE_{name.upper()}", "").lower() == "true"
            for name in names
        )


def _encode_unknown(value: Any) -> Any:
    """Convert a value that msgspec cannot encode. An iterator gives its repr and is not read."""
    if hasattr(value, "model_dump") and not isinstance(value, type):
        return value.model_dump(mode="json")
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    for base in (str, int, float):
        if isinstance(value, base):
            return base(value)
    return repr(value)


_encode = msgspec.json.Encoder(enc_hook=_encode_unknown).encode


def plain(value: Any) -> Any:
    """Convert any value to the dicts, lists and scalars that strict JSON can hold."""
    try:
        return json_safe(
            clean_value(msgspec.to_builtins(value, enc_hook=_encode_unknown, str_keys=True))
        )
    except RecursionError:
        return clean_text(repr(value))  # it contains itself
    except Exception:
        return json_safe(clean_value(value))


def json_text(value: Any) -> str:
    """Encode any Python value as JSON text, including those that JSON has no type for."""
    try:
        return _encode(value).decode()
    except Exception:
        return _encode(plain(value)).decode()


def value_attributes(value: Any, value_key: str, mime_key: str, hidden: bool) -> Attributes:
    """Return an input or output value and its MIME type as attributes, or redact it if hidden."""
    if hidden:
        return {value_key: REDACTED}
    if isinstance(value, str):
        return {value_key: clean_text(str(value)), mime_key: _TEXT}
    return {value_key: json_text(value), mime_key: _JSON}


def field(value: Any, *paths: str) -> Any:
    """Return the value at the first of the dotted `paths` that is set, or None.

    A path can go through mappings and objects. The step "0" takes a list's first item.
    """
    for path in paths:
        found = value
        for name in path.split("."):
            if isinstance(found, Mapping):
                found = found.get(name)
            elif isinstance(found, list | tuple):
                found = found[0] if name == "0" and found else None
            else:
                found = None if isinstance(found, str) else getattr(found, name, None)
        if found is not None:
            return found
    return None


def response_attributes(response: Any) -> Attributes:
    """Read usage, model and id from an OpenAI, Anthropic, Gemini or LangChain response or chunk."""
    if field(response, "response.usage") is not None:  # the last event of a Responses stream
        response = field(response, "response")
    usage = field(response, "usage", "usage_metadata", "message.usage")
    if usage is None:
        return {}
    prompt = field(usage, "prompt_tokens", "input_tokens", "prompt_token_count")
    read = field(usage, "cache_read_input_tokens")
    written = field(usage, "cache_creation_input_tokens")
    # Anthropic counts the cache apart from the input; LiteLLM's prompt_tokens has it added in.
    if isinstance(prompt, int) and field(usage, "prompt_tokens") is None:
        prompt += (read or 0) + (written or 0)
    completion = field(usage, "completion_tokens", "output_tokens", "candidates_token_count")
    if thoughts := field(usage, "thoughts_token_count"):  # Gemini bills these as output
        completion = (completion or 0) + thoughts
    if read is None:
        read = field(
            usage,
            "prompt_tokens_details.cached_tokens",
            "input_tokens_details.cached_tokens",
            "input_token_details.cache_read",
            "cached_content_token_count",
        )
    if written is None:
        written = field(usage, "input_token_details.cache_creation")
    found = {
        OI.LLM_TOKEN_COUNT_PROMPT: prompt,
        OI.LLM_TOKEN_COUNT_COMPLETION: completion,
        OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_READ: read,
        OI.LLM_TOKEN_COUNT_PROMPT_DETAILS_CACHE_WRITE: written,
        OI.LLM_MODEL_NAME: field(
            response, "model", "message.model", "model_version", "response_metadata.model_name"
        ),
        OI.LLM_FINISH_REASON: field(response, "choices.0.finish_reason", "stop_reason"),
    }
    response_id = field(response, "response_metadata.id", "id", "message.id", "response_id")
    if isinstance(response_id, str) and not response_id.startswith(("lc_", "run-")):
        found[genai.RESPONSE_ID] = response_id
    return {key: value for key, value in found.items() if isinstance(value, str | int)}


def response_text(response: Any) -> str | None:
    """Return the text of a model's response or stream chunk, or None if it has none."""
    if isinstance(response, str):
        return response
    text = field(
        response,
        "choices.0.message.content",
        "choices.0.delta.content",
        "output_text",
        "content.0.text",
        "delta.text",
        "content",
        "text",
    )
    return text if isinstance(text, str) else None


def is_preamble(chunk: Any) -> bool:
    """Return whether a chunk only opens a stream, and has no text, reasoning or tool call."""
    if isinstance(chunk, str | bytes):
        return not chunk
    if field(chunk, "type") in _OPENING_EVENTS or field(chunk, "choices") == []:
        return True
    delta = field(chunk, "choices.0.delta")
    if delta is None and field(chunk, "content") is None:
        return False  # the chunk's shape is unknown, so count it as output
    said = chunk if delta is None else delta
    return not any(field(said, name) for name in (*_OUTPUT_FIELDS, *_REASONING_FIELDS))


def message_attributes(prefix: str, messages: Sequence[Any], hide_text: bool) -> Attributes:
    """Return the role and content of each chat message, as attributes under `prefix`."""
    attributes = {}
    for index, message in enumerate(messages):
        role, content = field(message, "role", "type"), field(message, "content")
        if isinstance(role, str):
            attributes[f"{prefix}.{index}.{MessageAttributes.MESSAGE_ROLE}"] = role
        if content is not None:
            text = REDACTED if hide_text else _as_text(content)
            attributes[f"{prefix}.{index}.{MessageAttributes.MESSAGE_CONTENT}"] = text
    return attributes


def document_attributes(prefix: str, documents: Any, hide_content: bool) -> Attributes:
    """Return attributes for a list of documents.

    A document is a string, or a mapping or object with content or text, and optionally an id, a
    score and metadata.
    """
    attributes: Attributes = {}
    for index, document in enumerate(documents if isinstance(documents, list | tuple) else ()):
        content = field(document, "content", "page_content", "text")
        identifier, score = field(document, "id", "id_"), field(document, "score")
        metadata = field(document, "metadata")
        fields = {
            DocumentAttributes.DOCUMENT_CONTENT: (
                REDACTED if hide_content else _as_text(document if content is None else content)
            ),
            DocumentAttributes.DOCUMENT_ID: None if identifier is None else str(identifier),
            DocumentAttributes.DOCUMENT_SCORE: score if isinstance(score, int | float) else None,
            DocumentAttributes.DOCUMENT_METADATA: (
                (REDACTED if hide_content else json_text(metadata)) if metadata else None
            ),
        }
        attributes |= {f"{prefix}.{index}.{k}": v for k, v in fields.items() if v is not None}
    return attributes


def embedding_attributes(texts: Any, result: Any, hide: Hiding) -> Attributes:
    """Return an embedding call's texts and vectors as attributes, redacted where `hide` says."""
    attributes: Attributes = {}
    prefix = OI.EMBEDDING_EMBEDDINGS
    hide_text = hide("embeddings_text", "inputs")
    hide_vectors = hide("embedding_vectors", "embeddings_vectors", "outputs")
    for index, text in enumerate(texts if isinstance(texts, list | tuple) else [texts]):
        if isinstance(text, str):
            key = f"{prefix}.{index}.{EmbeddingAttributes.EMBEDDING_TEXT}"
            attributes[key] = REDACTED if hide_text else clean_text(text)
    vectors = plain(result)
    if isinstance(vectors, dict):
        vectors = [field(item, "embedding") for item in vectors.get("data") or ()]
    if isinstance(vectors, list) and vectors:
        for index, vector in enumerate(vectors if isinstance(vectors[0], list) else [vectors]):
            if isinstance(vector, list) and all(isinstance(x, int | float) for x in vector):
                key = f"{prefix}.{index}.{EmbeddingAttributes.EMBEDDING_VECTOR}"
                attributes[key] = REDACTED if hide_vectors else [float(x) for x in vector]
    return attributes


def _as_text(value: Any) -> str:
    return clean_text(str(value)) if isinstance(value, str) else json_text(value)
