"""The price of a call: the user's, else the one on the span, else genai-prices' for that date.

Asking genai-prices costs more than all other work on a span. Within a tier its prices are linear,
so it is asked once for each model's rates, and calls are priced from those.
"""

import re
from bisect import bisect_left
from collections.abc import Mapping
from datetime import timedelta
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from otel_koji.dialects.facts import Facts
from otel_koji.enrich.loading import LOADING
from otel_koji.errors import BadInput
from otel_koji.runs.model import Call
from otel_koji.times import EPOCH

DIGITS = 12
DATE_SUFFIX = re.compile(r"[-@](\d{4}-\d\d-\d\d|\d{8})$")
# A model that one runs oneself does not cost what its namesake costs at a vendor.
SELF_HOSTED = frozenset({"ollama", "ollama_chat", "vllm", "hosted_vllm", "lm_studio", "llamacpp"})
# With no provider named, genai-prices guesses one from a chat model's name, but not an embedder's.
_EMBEDDING_VENDORS = ("openai", "google", "cohere", "mistral")

_PerMillion = Annotated[float, Meta(ge=0, le=1e9)]


class _UserPrice(Struct, forbid_unknown_fields=True):
    input_mtok: _PerMillion
    output_mtok: _PerMillion
    cache_read_mtok: _PerMillion | None = None
    cache_write_mtok: _PerMillion | None = None


class _Rates(Struct, frozen=True):
    """US dollars a token."""

    input: float
    output: float
    cache_read: float
    cache_write: float
    request: float = 0.0

    def cost(self, facts: Facts) -> float:
        read, written = facts.cache_read_tokens or 0, facts.cache_write_tokens or 0
        uncached = max((facts.prompt_tokens or 0) - read - written, 0)
        return round(
            self.request
            + self.input * uncached
            + self.cache_read * read
            + self.cache_write * written
            + self.output * (facts.completion_tokens or 0),
            DIGITS,
        )


class Prices:
    def __init__(self, table: Mapping[str, Any] | None = None) -> None:
        """`table` maps a model, a `provider/model` or a glob of either to its prices."""
        self.table = dict(table or {})
        self._own = {name.lower(): _user_rates(name, row) for name, row in self.table.items()}
        self._own_rates = lru_cache(maxsize=1024)(self._match)

    def price(self, call: Call) -> None:
        """Set the call's cost, and its provider where only the model's name reveals it."""
        facts = call.facts
        names = facts.provider, facts.model, facts.request_model
        listed = _listed_model(*names) if facts.model else None
        if listed is not None and facts.provider is None:
            facts.provider = listed.provider
        # A total alone cannot be priced: input and output have different rates.
        counted = facts.prompt_tokens is not None or facts.completion_tokens is not None
        if counted and self._own and (own := self._own_rates(facts.provider, *names[1:])):
            call.cost_usd = own.cost(facts)
        elif facts.cost_usd is not None:
            call.cost_usd = float(facts.cost_usd)
        elif counted and listed is not None:
            rates = listed.rates(call.span.interval_ns[0], facts.prompt_tokens or 0)
            call.cost_usd = rates.cost(facts) if rates else None

    def _match(self, provider: str | None, *models: str | None) -> _Rates | None:
        bare = [name.lower() for name in models if name]
        bare += [DATE_SUFFIX.sub("", name) for name in bare]
        names = [name for model in bare for name in (f"{provider}/{model}", model)]
        for name in names:
            if name in self._own:
                return self._own[name]
        globs = (key for key in self._own if any(fnmatchcase(name, key) for name in names))
        return self._own.get(next(globs, ""))


def _user_rates(name: str, row: Any) -> _Rates:
    try:
        price = msgspec.convert(row, _UserPrice, strict=False)
    except msgspec.ValidationError as error:
        raise BadInput(
            f"the price of {name!r}: {error}. Give input_mtok and output_mtok, and optionally "
            "cache_read_mtok and cache_write_mtok, in US dollars a million tokens; in TOML, quote "
            "a name that has dots"
        ) from None
    cache = (price.cache_read_mtok, price.cache_write_mtok)
    read, write = (price.input_mtok if rate is None else rate for rate in cache)
    return _Rates(price.input_mtok / 1e6, price.output_mtok / 1e6, read / 1e6, write / 1e6)


class _ListedModel:
    """A model that genai-prices knows."""

    def __init__(self, provider: str, info: Any) -> None:
        self.provider = provider
        self._info = info
        self._tiers: dict[int, tuple[list[int], list[_Rates | None]]] = {}

    def rates(self, time_ns: int, prompt_tokens: int) -> _Rates | None:
        price = self._info.prices
        if isinstance(price, list):  # it changed on some date, or changes by the hour
            price = self._info.get_prices(EPOCH + timedelta(microseconds=time_ns // 1000))
        if id(price) not in self._tiers:
            tiers = (t for value in vars(price).values() for t in getattr(value, "tiers", ()))
            starts = sorted({tier.start for tier in tiers})
            with LOADING:  # the library imports more of itself at its first calculation
                self._tiers[id(price)] = starts, [_probe(price, n + 1) for n in (0, *starts)]
        starts, rates = self._tiers[id(price)]
        return rates[bisect_left(starts, prompt_tokens)]


def _probe(price: Any, prompt_tokens: int) -> _Rates | None:
    """The rates of the tier that `prompt_tokens` falls in."""
    from genai_prices import Usage

    def total(**usage: int) -> Any:
        return price.calc_price(Usage(**usage))["total_price"]

    try:
        request = total(input_tokens=0)
        base = total(input_tokens=prompt_tokens)
        per_token = (base - request) / prompt_tokens
        return _Rates(
            float(per_token),
            float(total(input_tokens=prompt_tokens, output_tokens=1) - base),
            float(total(input_tokens=prompt_tokens, cache_read_tokens=1) - base + per_token),
            float(total(input_tokens=prompt_tokens, cache_write_tokens=1) - base + per_token),
            float(request),
        )
    except ValueError:
        return None  # priced in units that token counts do not determine


@lru_cache(maxsize=4096)
def _listed_model(provider: str | None, *models: str | None) -> _ListedModel | None:
    if provider in SELF_HOSTED:
        return None
    with LOADING:
        from genai_prices.data_snapshot import get_snapshot

        snapshot = get_snapshot()
    # An OpenAI client may be talking to another vendor, so the model's name gets a second try.
    for provider_id in (provider, None) if provider else (None, *_EMBEDDING_VENDORS):
        for model in filter(None, models):
            try:
                found, info = snapshot.find_provider_model(model, None, provider_id, None)
            except LookupError:
                continue
            return _ListedModel(found.id, info)
    return None
