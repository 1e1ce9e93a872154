"""Work out which provider served a call, and find its model in genai-prices' table.

The library's own look-up caches every name without bound, so only its table is used.
"""

import ipaddress
import re
from functools import lru_cache
from typing import Any, NamedTuple

from otel_koji.enrich.listed_prices import ListedModel
from otel_koji.enrich.loading import LOADING

# A model that one runs oneself does not cost what its namesake costs at a vendor.
SELF_HOSTED = frozenset(
    {"ollama", "ollama_chat", "vllm", "hosted_vllm", "lm_studio", "llamacpp", "self-hosted"}
)
_LOCAL_SERVERS = {"11434": "ollama", "1234": "lm_studio"}  # by their ports
_OLLAMA_TAG = re.compile(r"[\w.-]+:(latest|\d+(\.\d+)?[bm]\b.*)")
# Only their makers and the clouds serve these models, so list prices apply behind any proxy.
_CLOSED_MODEL = re.compile(
    r"(ft:)?(gpt-(?!oss|2|j\b|neo)|chatgpt|o\d|codex|claude|gemini|grok|text-embedding-)", re.I
)
# Providers whose clients can call any compatible server, so the name does not say who served.
_COMMON_CLIENTS = (None, "openai", "anthropic", "litellm")
# With no provider named, genai-prices guesses one from a chat model's name, but not an embedder's.
_EMBEDDING_VENDORS = ("openai", "google", "cohere", "mistral")


class Listing(NamedTuple):
    """The provider that served a call, its model, and the price entry if there is one."""

    provider: str | None
    model: str | None  # with its route, where that is part of its name at this provider
    listed: ListedModel | None


def install(snapshot: Any) -> None:
    """Price from a newer genai-prices snapshot from now on."""
    with LOADING:
        from genai_prices.data_snapshot import set_custom_snapshot

        set_custom_snapshot(snapshot)
        _Tables.generation += 1


class _Tables:
    """Counts the installed snapshots. The count is in the cache's key, so old entries go unused."""

    generation = 0


def find_listing(*names: str | None) -> Listing:
    """Look a call up by its provider, server address, route, model and requested model."""
    return _listing(_Tables.generation, *names)


@lru_cache(maxsize=4096)
def _listing(
    generation: int,
    provider: str | None,
    address: str | None,
    route: str | None,
    model: str,
    request_model: str | None,
) -> Listing:
    host, port = _split(address or "")
    if provider in SELF_HOSTED:
        return Listing(provider, model, None)
    if port in _LOCAL_SERVERS and _is_private(host):
        return Listing(_LOCAL_SERVERS[port], model, None)
    if provider in _COMMON_CLIENTS and _OLLAMA_TAG.fullmatch(model):
        return Listing("ollama", model, None)
    with LOADING:
        from genai_prices.data_snapshot import find_provider_by_id, get_snapshot

        vendors = get_snapshot().providers
    at_host = next((v for v in vendors if re.match(v.api_pattern, f"https://{host}/")), None)
    named = at_host or (find_provider_by_id(vendors, provider) if provider else None)
    is_closed = _CLOSED_MODEL.match(model) is not None
    if host and at_host is None and provider in _COMMON_CLIENTS and not is_closed:
        return Listing("self-hosted" if _is_private(host) else provider, model, None)

    names = [name.replace("gpt-35", "gpt-3.5") for name in (model, request_model) if name]
    if named is not None:
        routed = [f"{route}/{name}" for name in names] if route else []
        for name in [*routed, *names] if named.id == "openrouter" else [*names, *routed]:
            if listed := _listed(named, name, vendors):
                server = named.id if at_host else provider
                return Listing(server, routed[0] if name in routed else model, listed)
    if is_closed or (at_host is None and provider in _COMMON_CLIENTS):
        for name in names:
            makers = [v for v in vendors if v.model_match and v.model_match.is_match(name.lower())]
            makers = [v for v in vendors if v.id == route] + makers[:1]
            for vendor in makers or [v for v in vendors if v.id in _EMBEDDING_VENDORS]:
                if listed := _listed(vendor, name, vendors):
                    is_client = at_host is None and provider in _COMMON_CLIENTS
                    server = vendor.id if is_client else at_host.id if at_host else provider
                    return Listing(server, model, listed)
    return Listing(at_host.id if at_host else provider, model, None)


def _listed(vendor: Any, name: str, vendors: list[Any]) -> ListedModel | None:
    info = vendor.find_model(name, all_providers=vendors)
    return None if info is None else ListedModel(vendor, info)


def _split(address: str) -> tuple[str, str]:
    host, colon, port = address.rpartition(":")
    return (host, port) if colon and port.isdecimal() else (address, "")


def _is_private(host: str) -> bool:
    try:
        return not ipaddress.ip_address(host.strip("[]")).is_global
    except ValueError:
        return "." not in host or host.endswith((".local", ".internal", ".svc", ".lan"))
