"""Price a call from the genai-prices library's list.

Calling the library takes longer than all other work on a span. Within a tier its prices are linear,
so it is called once for each model to get the token rates. It is called again only for a call with
more to price, such as audio, searches or a service tier.
"""

import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from typing import Any

from otel_koji.dialects.facts import Counts, Facts
from otel_koji.enrich.loading import LOADING
from otel_koji.enrich.rates import FEES, Quote, Rates, tier_of
from otel_koji.runs.doubts import MODALITY_UNREPORTED, UNPRICED_USAGE
from otel_koji.times import EPOCH

_PLAIN_UNITS = frozenset(
    {"input_tokens", "output_tokens", "cache_read_tokens", "cache_write_tokens", "requests"}
)
_MODALITIES = ("text", "audio", "image", "video")
_MEDIA_MODEL = re.compile("audio|realtime|image|tts|transcribe|live")
_CONTEXT_KEYS = ("service_tier", "processing", "speed")


class _PeriodPrices:
    """A model's prices during one period, with the token rates of each tier of prompt size."""

    def __init__(self, price: Any) -> None:
        from genai_prices.units import _get_registry

        self.price = price  # keeps the object alive, so that its id() stays valid as a key
        registry = _get_registry()
        rates = {key: value for key, value in vars(price).items() if value is not None}
        self.units = {unit.usage_key for unit in registry.units.values() if unit.price_key in rates}
        self.extra_units = self.units - _PLAIN_UNITS
        # The units, such as seconds, characters or pages, that the model is billed by. A call that
        # has no count of any of them gets no price.
        self.needs = {u for u in self.extra_units if not u.endswith(("_tokens", "_searches"))}
        self.needs.discard("code_executions")
        self.has_media_rates = any(_modality(unit) for unit in self.extra_units)
        tiers = (tier for value in rates.values() for tier in getattr(value, "tiers", ()))
        self.starts = sorted({tier.start for tier in tiers})
        self.rates = [_probe(price, start + 1) for start in (0, *self.starts)]


class ListedModel:
    """A model in the genai-prices list, with its token rates cached."""

    def __init__(self, provider: Any, info: Any) -> None:
        self._provider, self._info = provider, info
        self._sheets: dict[int, _PeriodPrices] = {}
        self._is_for_media = _MEDIA_MODEL.search(info.id) is not None

    def quote(self, facts: Facts, time_ns: int, is_sum: bool) -> Quote | None:
        """Price a call made at `time_ns`. Return None if its counts are not enough for a price.

        `is_sum` says that the counts are totals over several requests.
        """
        price = self._info.prices
        if isinstance(price, list):  # the price changed on some date, or depends on the hour
            price = self._info.get_prices(_moment(time_ns))
        if (sheet := self._sheets.get(id(price))) is None:
            with LOADING:  # the library imports more of itself at its first calculation
                sheet = self._sheets[id(price)] = _PeriodPrices(price)
        units = facts.units or {}
        if sheet.needs and sheet.needs.isdisjoint(_with_input_seconds(units)):
            return None
        if not sheet.needs and facts.prompt_tokens is facts.completion_tokens is None:
            return None  # a total alone is not enough: input and output have different rates
        # A sum over several requests is not one long prompt, so it gets the lowest tier's rates.
        rates = sheet.rates[0 if is_sum else bisect_left(sheet.starts, facts.prompt_tokens or 0)]
        if rates is None:
            return None
        quote = Quote(rates.cost(facts), rates)
        if self._is_for_media and sheet.has_media_rates and not any(map(_modality, units)):
            quote.doubts += (MODALITY_UNREPORTED,)
        if not units and facts.service_tier is None:
            return quote
        tier = tier_of(facts)
        variants = self._variants(tier) if tier else []
        if (tier and not variants) or any(f in units and f not in sheet.units for f in FEES):
            quote.doubts += (UNPRICED_USAGE,)
        if not variants and sheet.extra_units.isdisjoint(_with_input_seconds(units)):
            return quote
        # A service tier existed before it was first listed. For an earlier call, the tier's first
        # listed price is closer to the truth than the standard price.
        listed_since = min(map(_first_moment, variants), default=EPOCH)
        context = dict(variants[0].when) if variants else None
        return self._exact(
            quote, _usage(facts, sheet), max(_moment(time_ns), listed_since), context
        )

    def _variants(self, tier: str) -> list[Any]:
        """Return the model's listed prices for a service tier, such as flex or priority."""
        # A reseller's listing reuses the maker's entry, but the maker's tiers do not apply to it.
        if not any(self._info is model for model in self._provider.models):
            return []
        contexts = [{key: tier} for key in _CONTEXT_KEYS]
        return [variant for variant in self._info.price_variants or () if variant.when in contexts]

    def _exact(
        self, quote: Quote, usage: Counts, when: datetime, context: dict[str, str] | None
    ) -> Quote | None:
        """Replace the quote's amount with the library's own calculation of the full usage."""
        from genai_prices import Usage

        if _guess_cached_media(usage):
            quote.doubts += (MODALITY_UNREPORTED,)
        try:
            with LOADING:
                price = self._info.calc_price(
                    Usage(**usage),
                    self._provider,
                    genai_request_timestamp=when,
                    price_context=context,
                )
        except ValueError:
            return None  # the parts of a count add up to more than the count
        quote.usd, quote.is_plain = float(price.total_price), False
        return quote


def _moment(time_ns: int) -> datetime:
    return EPOCH + timedelta(microseconds=time_ns // 1000)


def _first_moment(variant: Any) -> datetime:
    day = getattr(variant.constraint, "start_date", None)
    return EPOCH if day is None else datetime(day.year, day.month, day.day, tzinfo=UTC)


def _modality(unit: str) -> str | None:
    return next((word for word in _MODALITIES if f"_{word}_" in unit), None)


def _with_input_seconds(units: Counts) -> Counts:
    """Return the units with `audio_seconds` also counted as `input_audio_seconds`."""
    if "audio_seconds" in units:  # a transcription's seconds are its input
        return {"input_audio_seconds": units["audio_seconds"]} | units
    return units


def _usage(facts: Facts, sheet: _PeriodPrices) -> Counts:
    """Return a call's counts in the form that the library takes.

    Units that have no rate are left out, because the library needs to know how any two counts
    overlap.
    """
    units = _with_input_seconds(facts.units or {})
    return {unit: count for unit, count in units.items() if unit in sheet.units} | {
        "input_tokens": facts.prompt_tokens or 0,
        "output_tokens": facts.completion_tokens or 0,
        "cache_read_tokens": facts.cache_read_tokens or 0,
        "cache_write_tokens": facts.cache_write_tokens or 0,
    }


def _guess_cached_media(usage: Counts) -> bool:
    """Fill in how many cached tokens were media, if the call does not say. True if guessed.

    The guess is the smallest number that agrees with the other counts.
    """
    if not usage["cache_read_tokens"]:
        return False
    media = [m for m in _MODALITIES[1:] if usage.get(f"input_{m}_tokens")]
    unreported = [m for m in media if f"cache_{m}_read_tokens" not in usage]
    if len(unreported) < len(media):
        usage |= {f"cache_{m}_read_tokens": 0 for m in unreported}
        return False
    room = usage["input_tokens"] - sum(usage[f"input_{m}_tokens"] for m in media)
    rest = max(usage["cache_read_tokens"] - room, 0)
    for modality in unreported:
        share = usage[f"cache_{modality}_read_tokens"] = min(
            rest, usage[f"input_{modality}_tokens"]
        )
        rest -= share
    return bool(unreported)


def _probe(price: Any, prompt_tokens: int) -> Rates | None:
    """Ask the library for the token rates of the tier that `prompt_tokens` falls in."""
    from genai_prices import Usage

    def total(**usage: int) -> Any:
        return price.calc_price(Usage(**usage))["total_price"]

    try:
        request = total(input_tokens=0)
        base = total(input_tokens=prompt_tokens)
        per_token = (base - request) / prompt_tokens
        return Rates(
            float(per_token),
            float(total(input_tokens=prompt_tokens, output_tokens=1) - base),
            float(total(input_tokens=prompt_tokens, cache_read_tokens=1) - base + per_token),
            float(total(input_tokens=prompt_tokens, cache_write_tokens=1) - base + per_token),
            float(request),
        )
    except ValueError:
        return None  # priced in units that token counts do not determine
