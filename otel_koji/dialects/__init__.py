"""Attributes to meaning. A dialect is a module with `MARKERS`, `read_facts` and `read_content`.

A span may speak several dialects at once; for each fact, the first that knows it wins.
"""

from functools import lru_cache
from types import ModuleType

from otel_koji.dialects import genai, langfuse, openinference, openllmetry, vercel
from otel_koji.dialects.facts import Content, Facts, amount
from otel_koji.spans.record import Attributes, Span

DIALECTS = (openinference, vercel, langfuse, openllmetry, genai)

_MARKERS = frozenset().union(*(dialect.MARKERS for dialect in DIALECTS))
_MAX_NAME = 256
_PROVIDER_SPELLINGS = {
    "aws.bedrock": "aws",
    "amazon-bedrock": "aws",
    "bedrock": "aws",
    "az.ai.openai": "azure",
    "az.ai.inference": "azure",
    "gcp": "google",
    "gemini": "google",
    "google_genai": "google",
    "vertex_ai": "google",
    "vertexai": "google",
    "mistral_ai": "mistral",
    "mistralai": "mistral",
    "x_ai": "x-ai",
    "xai": "x-ai",
}
# Gateways write these before the model's name. Others, as in meta-llama/..., are part of it.
_PROVIDER_PREFIXES = frozenset(
    {"openai", "anthropic", "azure", "aws", "google", "mistral", "cohere", "groq", "x-ai"}
    | {"deepseek", "ollama", "openrouter"}
)
# At a host of others' models, openai/gpt-oss is the model's own name.
_GATEWAY_CLIENTS = (None, "openai", "litellm")


@lru_cache(maxsize=1024)
def _spoken(markers: frozenset[str]) -> list[ModuleType]:
    return [dialect for dialect in DIALECTS if not markers.isdisjoint(dialect.MARKERS)]


def _dialects_of(attributes: Attributes) -> list[ModuleType]:
    return _spoken(_MARKERS.intersection(attributes))


def read_facts(span: Span) -> Facts:
    facts = None
    for dialect in _dialects_of(span.attributes):
        found: Facts = dialect.read_facts(span)
        if facts is None:
            facts = found
        else:
            facts.fill_from(found)
    if facts is None:
        return Facts()
    if facts.model or facts.request_model or facts.provider:
        names = facts.provider, facts.model, facts.request_model
        is_short = sum(map(len, filter(None, names))) <= _MAX_NAME  # no long key enters the cache
        tidy = _tidy_names if is_short else _tidy_names.__wrapped__
        facts.provider, facts.model, facts.request_model = tidy(*names)
    if (seconds := amount(span.attributes, genai.FIRST_CHUNK_SECONDS)) is not None:
        facts.time_to_first_token_ms = round(seconds * 1000, 3)
    cached = (facts.cache_read_tokens or 0) + (facts.cache_write_tokens or 0)
    if cached > (facts.prompt_tokens or 0):
        # The producer left the cache out of its input count.
        facts.prompt_tokens = (facts.prompt_tokens or 0) + cached
    return facts


def read_content(*spans: Span) -> Content:
    """The text of a span, or of the spans that record one call."""
    content = Content()
    for span in spans:
        # Plain input.value and output.value are common on spans that name no kind.
        for dialect in dict.fromkeys([*_dialects_of(span.attributes), openinference]):
            found: Content = dialect.read_content(span.attributes)
            content.input = content.input or found.input
            content.output = content.output or found.output
            content.input_messages = content.input_messages or found.input_messages
            content.output_messages = content.output_messages or found.output_messages
    return content


@lru_cache(maxsize=1024)
def _tidy_names(
    provider: str | None, model: str | None, request_model: str | None
) -> tuple[str | None, str | None, str | None]:
    provider = _provider_name(provider[:_MAX_NAME]) if provider else None
    names = []
    for name in (model or request_model, request_model):
        if name and "/" in name:
            prefix, _, rest = name.partition("/")
            prefix = _provider_name(prefix[:_MAX_NAME])
            is_routing = prefix in _PROVIDER_PREFIXES and provider in _GATEWAY_CLIENTS
            if rest and (prefix == provider or is_routing):
                provider, name = provider or prefix, rest
        names.append(name and name[:_MAX_NAME])
    return provider, names[0], names[1]


@lru_cache(maxsize=256)
def _provider_name(spelling: str) -> str:
    spelling = spelling.lower()
    family = spelling.partition(".")[0]  # openai.chat, anthropic.messages, gcp.vertex_ai
    return _PROVIDER_SPELLINGS.get(spelling) or _PROVIDER_SPELLINGS.get(family, family)
