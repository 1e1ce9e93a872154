"""Bring the names of models and providers into one spelling.

The form of a model's id says more about the provider than the client library's name does.
"""

import re
from functools import lru_cache

_MAX_NAME = 256
_PROVIDER_SPELLINGS = {
    **dict.fromkeys(("amazon-bedrock", "amazon_bedrock", "bedrock", "bedrock_converse"), "aws"),
    **dict.fromkeys(("az", "azure_openai", "azure_ai", "azure-openai"), "azure"),
    **dict.fromkeys(("gcp", "gemini", "google_genai", "googleai", "google-gla"), "google"),
    **dict.fromkeys(("vertex_ai", "vertexai", "google-vertex", "google_vertexai"), "google"),
    **dict.fromkeys(("mistral_ai", "mistralai"), "mistral"),
    **dict.fromkeys(("x_ai", "xai"), "x-ai"),
    **dict.fromkeys(("together_ai", "togetherai"), "together"),
    "fireworks_ai": "fireworks",
}
# Frameworks that write their own name where the provider's belongs.
_FRAMEWORKS = frozenset(
    {"strands-agents", "langchain", "autogen", "microsoft.agent_framework", "gcp.vertex.agent"}
    | {"crewai", "haystack", "llamaindex", "llama_index", "mastra", "genkit", "dspy", "agno"}
)
# Prefixes that gateways put before a model's name. Other prefixes, as in meta-llama/..., are part
# of the name.
_PROVIDER_PREFIXES = frozenset(
    {"openai", "anthropic", "azure", "aws", "google", "mistral", "cohere", "groq", "x-ai"}
    | {"deepseek", "ollama", "ollama_chat", "hosted_vllm", "lm_studio", "openrouter", "together"}
    | {"fireworks", "cerebras", "perplexity"}
)
# At a host of others' models, openai/gpt-oss is the model's own name.
_GATEWAY_CLIENTS = (None, "openai", "litellm")
# A pattern, whose group is the model's name, and who serves ids of that form.
_ID_FORMS = [
    (re.compile(pattern), provider)
    for pattern, provider in (
        (r"arn:aws[\w-]*:bedrock:[^/]*/(.+)", "aws"),
        (
            r"(?:converse/|invoke/)?((?:[a-z]{2,6}(?:-gov)?\.)?(?:anthropic|amazon|meta|mistral"
            r"|cohere|ai21|deepseek|openai|qwen|writer)\.[a-z][^/]+)",
            "aws",
        ),
        (r"(?:(?:projects/[^/]+/locations/[^/]+/)?publishers/[^/]+/)?models/([^/]+)", "google"),
        (r"(claude-[^/]+@\d{8})", "google"),
        (r"(accounts/[^/]+/models/[^/]+)", "fireworks"),
        (r"([^/]+/[^/]+:(?:free|nitro|floor|online))", "openrouter"),
        (r"(gpt-35-[^/]+)", "azure"),
    )
]

# What producers write when they do not know the name.
_NO_NAME = frozenset(
    {"unknown", "none", "null", "undefined", "n/a", "unknown_model", "<synthetic>"}
)
# The families of language and embedding models, at the start of a name or after a route.
_FAMILY = re.compile(
    r"(?:^|[/.:])(?:ft:)?(?:meta-)?(?:(?:chat)?gpt-[\w]|o[1-9](?:-mini|-pro|-preview|-20\d\d|$)|claude-"
    r"|gemini-(?:\d|pro|flash|embedding)|gemma-?\d|(?:code)?llama-?[\dv]|(?:mi[sx]|minis|codes|devs"
    r"|magis|pix)tral|qwen|deepseek-|grok-|command-[ar]|nova-(?:micro|lite|pro|premier)|phi-?\d"
    r"|glm-\d|kimi-|granite-?\d|sonar-|text-embedding|embed-(?:v\d|english|multi)|voyage-\w|nomic-embed)",
    re.IGNORECASE,
)

_SPEECH_FAMILY = re.compile(r"(?:^|/)(?:whisper-|tts-\d|eleven_|aura-)")

Names = tuple[str | None, str | None, str | None, str | None]


def is_language_model(name: str) -> bool:
    """Whether a name is that of a known family. Phones, cars and ORMs have models too."""
    return len(name) <= _MAX_NAME and " " not in name and _FAMILY.search(name) is not None


def is_speech_model(name: str) -> bool:
    return _SPEECH_FAMILY.search(name[:_MAX_NAME]) is not None


def known(name: str | None) -> str | None:
    """Return the name, or None if it is a placeholder such as "unknown"."""
    return None if name and name.strip().lower() in _NO_NAME else name


def tidy(provider: str | None, model: str | None, request_model: str | None) -> Names:
    """Return the provider, the gateway's prefix, the model that answered and the one asked for."""
    return _tidy(
        provider and provider[:_MAX_NAME],
        model and model[:_MAX_NAME],
        request_model and request_model[:_MAX_NAME],
    )


@lru_cache(maxsize=1024)
def _tidy(provider: str | None, model: str | None, request_model: str | None) -> Names:
    provider, model, request_model = map(known, (provider, model, request_model))
    provider = _provider_name(provider) if provider else None
    route = None
    names: list[str | None] = []
    for name in (model or request_model, request_model):
        if name and "/" in name and not name.startswith("arn:") and not _is_openrouters(name):
            written, _, rest = name.partition("/")
            prefix = _provider_name(written)
            is_routing = prefix in _PROVIDER_PREFIXES and provider in _GATEWAY_CLIENTS
            if rest and (prefix == provider or is_routing):
                is_stated = provider in (None, "litellm") or prefix == "openrouter"
                provider, route, name = prefix if is_stated else provider, written, rest
        for pattern, server in _ID_FORMS if name else ():
            if match := pattern.fullmatch(name or ""):
                provider, name = server, match[1]
                break
        names.append(name)
    return provider, route, names[0], names[1]


def _is_openrouters(name: str) -> bool:
    return name.count("/") == 1 and name.endswith((":free", ":nitro", ":floor", ":online"))


def _provider_name(spelling: str) -> str | None:
    spelling = spelling.lower()
    if spelling in _FRAMEWORKS:
        return None
    family = spelling.partition(".")[0]  # openai.chat, anthropic.messages, gcp.vertex_ai
    return _PROVIDER_SPELLINGS.get(family, family)
