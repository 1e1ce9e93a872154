"""Price a call: by the user's prices, else the cost on its span, else genai-prices' list."""

from collections.abc import Mapping
from functools import lru_cache, partial
from math import isclose
from typing import Any

from otel_koji.dialects.facts import CACHE_UNREPORTED, Facts
from otel_koji.dialects.model_names import is_language_model
from otel_koji.enrich import own_prices
from otel_koji.enrich.listings import find_listing
from otel_koji.enrich.own_prices import DATE_SUFFIX as DATE_SUFFIX
from otel_koji.enrich.rates import Quote, Rates
from otel_koji.enrich.regions import add_surcharge
from otel_koji.runs.doubts import COST_DISAGREES
from otel_koji.runs.duplicates import undated
from otel_koji.runs.model import Call

DIGITS = 12
# The shortest prompt that any provider caches, in tokens.
_SHORTEST_CACHED = 1024
# Discounts are common and surcharges are not, so a stated cost may be further below the list.
_MOST_OVER, _MOST_UNDER = 1.5, 3
_CLOSE = 0.005


class Prices:
    def __init__(self, table: Mapping[str, Any] | None = None) -> None:
        """`table` maps a model, a `provider/model` or a glob of either to its prices."""
        self.table = dict(table or {})
        self._own = own_prices.read_prices(self.table)
        self._own_price = lru_cache(maxsize=1024)(partial(own_prices.match, self._own))

    def __reduce__(self) -> tuple[Any, ...]:
        return Prices, (self.table,)

    def price(self, call: Call) -> None:
        """Set the call's cost and doubts, and its provider to the one that served it."""
        facts = call.facts
        named, listed = facts.provider, None
        asked = None if _was_replaced(facts.model, facts.request_model) else facts.request_model
        if facts.model:
            names = named, facts.address, facts.route, facts.model, asked
            facts.provider, facts.model, listed = find_listing(*names)
        providers = facts.provider, named
        own = self._own_price(providers, facts.model, asked) if self._own else None
        quote = own.quote(facts) if own else None
        if quote is None:
            if listed is not None and own is None:
                quote = listed.quote(facts, call.span.interval_ns[0], call.is_sum)
                if quote is not None:
                    add_surcharge(quote, facts)
            # Beside real usage, a stated 0 is a producer's way of having no price.
            if facts.cost_usd or (facts.cost_usd == 0 and not facts.has_usage):
                quote = _reconciled(float(facts.cost_usd), quote, facts)
        doubts = facts.doubts or ()
        if CACHE_UNREPORTED in doubts and not _cache_could_matter(facts, quote):
            doubts = tuple(code for code in doubts if code != CACHE_UNREPORTED)
        call.doubts = doubts + quote.doubts if quote else doubts
        if quote is not None:
            call.cost_usd, call.is_plainly_priced = round(quote.usd, DIGITS), quote.is_plain


@lru_cache(maxsize=1024)
def _was_replaced(answered: str | None, asked: str | None) -> bool:
    """Whether another model answered than the one asked for, as after a gateway's fallback."""
    if not (answered and asked and is_language_model(answered) and is_language_model(asked)):
        return False  # an alias or a deployment's name says nothing of the model
    one, other = (undated(name).removesuffix("-latest") for name in (answered, asked))
    return one not in other and other not in one


def _reconciled(stated: float, listed: Quote | None, facts: Facts) -> Quote:
    if listed is None or listed.rates is None or listed.doubts or not listed.usd:
        return Quote(stated, None)
    if isclose(stated, listed.usd, rel_tol=_CLOSE):
        return Quote(stated, None)
    if any(isclose(stated, slip, rel_tol=_CLOSE) for slip in _slips(listed.rates, facts)):
        listed.is_plain = False
        return listed
    least = listed.usd
    if facts.cache_read_tokens is None:  # the producer may know of a cache that it does not report
        least -= (facts.prompt_tokens or 0) * (listed.rates.input - listed.rates.cache_read)
    agrees = least / _MOST_UNDER <= stated <= listed.usd * _MOST_OVER
    return Quote(stated, None, () if agrees else (COST_DISAGREES,))


def _slips(rates: Rates, facts: Facts) -> tuple[float, ...]:
    """Return the costs that a producer would state if it missed the cache, a tier or the like."""
    prompt, output = facts.prompt_tokens or 0, rates.output * (facts.completion_tokens or 0)
    cache = (facts.cache_read_tokens or 0) + (facts.cache_write_tokens or 0)
    return rates.cost(facts), rates.input * prompt + output, rates.input * (prompt - cache) + output


def _cache_could_matter(facts: Facts, quote: Quote | None) -> bool:
    if quote is None or quote.rates is None:
        return False
    if facts.cache_read_tokens is not None:  # only the writes are missing
        return facts.cache_write_tokens is None and quote.rates.cache_write > quote.rates.input
    # Claude's own count leaves the cache out, so any prompt may have been long.
    is_long = (facts.prompt_tokens or 0) >= _SHORTEST_CACHED or "claude" in (facts.model or "")
    return is_long and not isclose(quote.rates.cache_read, quote.rates.input)
