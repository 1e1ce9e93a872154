"""Read the user's own price file, and price calls by it. Rates are named as in genai-prices."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from otel_koji.dialects.facts import Facts
from otel_koji.enrich.rates import FEES, Quote, Rates, tier_of
from otel_koji.errors import BadInput
from otel_koji.runs.doubts import UNPRICED_USAGE

DATE_SUFFIX = re.compile(r"[-@](\d{4}-\d\d-\d\d|\d{8})$")

_MILLION = 1e6
_TIERS = "service_tier"
_PLAIN = ("input_mtok", "output_mtok", "cache_read_mtok", "cache_write_mtok")
_MEDIA = ("audio", "image", "video")
# The rates for a part of a token count, such as the audio in the input. Each maps to the count that
# it is part of, whose rate applies by default.
_PART_RATES = {
    **{f"{side}_{medium}_mtok": side for side in ("input", "output") for medium in _MEDIA},
    **{f"cache_{medium}_read_mtok": "cache_read" for medium in _MEDIA},
    **dict.fromkeys(("output_reasoning_mtok", "output_citation_mtok"), "output"),
    **dict.fromkeys(("cache_write_5m_mtok", "cache_write_1h_mtok"), "cache_write"),
}
# The rates for units other than tokens. Each maps to its unit, and to how many units the rate is
# for.
_UNIT_RATES = {
    "web_searches_kcount": ("web_searches", 1000),
    "storage_searches_kcount": ("storage_searches", 1000),
    "audio_hours": ("audio_seconds", 3600),
    "input_mchars": ("input_characters", _MILLION),
    "input_document_kpages": ("input_document_pages", 1000),
}
_REQUESTS = "requests_kcount"
_KEYS = (*_PLAIN, *_PART_RATES, *_UNIT_RATES, _REQUESTS)
_WITHOUT_TOKENS = frozenset({"audio_hours", "input_mchars", "input_document_kpages", _REQUESTS})

_Rate = Annotated[float, Meta(ge=0, le=1e9)]


class OwnPrice:
    """One model's rates in the user's price file."""

    def __init__(self, row: Any) -> None:
        """Read a table of rates. Raises ValueError if a rate is unknown, missing or invalid."""
        if not isinstance(row, Mapping):
            raise ValueError("it must be a table of rates")
        self._stated = {key: _rate(key, value) for key, value in row.items() if key != _TIERS}
        stated = self._stated = {k: v for k, v in self._stated.items() if v is not None}
        missing = [key for key in _PLAIN[:2] if key not in stated]
        if missing and _WITHOUT_TOKENS.isdisjoint(stated):
            raise ValueError(f"{missing[0]} is missing")
        base = stated.get("input_mtok") or 0
        plain = [stated.get(key, 0 if key == "output_mtok" else base) or 0 for key in _PLAIN]
        each = (rate / _MILLION for rate in plain)
        self._rates = Rates(*each, request=(stated.get(_REQUESTS) or 0) / 1000)  # type: ignore[misc]
        self._needs = {
            _UNIT_RATES[key][0] for key in _WITHOUT_TOKENS & _UNIT_RATES.keys() & stated.keys()
        }
        tiers = row.get(_TIERS, {})
        if not isinstance(tiers, Mapping) or not all(
            isinstance(t, Mapping) for t in tiers.values()
        ):
            raise ValueError(f"{_TIERS} must hold a table of rates for each tier")
        self._tiers = {
            name.lower(): OwnPrice(stated | dict(rates)) for name, rates in tiers.items()
        }

    def quote(self, facts: Facts) -> Quote | None:
        """Price a call. Return None if it lacks the counts that these rates are for."""
        tier = tier_of(facts)
        price = self._tiers.get(tier, self) if tier else self
        units = facts.units or {}
        if price._needs:
            if price._needs.isdisjoint(units):
                return None
        elif facts.prompt_tokens is facts.completion_tokens is None and not price._rates.request:
            return None
        quote = Quote(price._rates.cost(facts), price._rates)
        if units:
            quote.usd += price._extra_cost(units)
        lacks_fee = any(fee in units and f"{fee}_kcount" not in price._stated for fee in FEES)
        if lacks_fee or (tier and price is self and quote.usd):
            quote.doubts = (UNPRICED_USAGE,)
        return quote

    def _extra_cost(self, units: Mapping[str, float]) -> float:
        """Return the dollars to add for units other than tokens, and for tokens with own rates."""
        usd = 0.0
        for key, rate in self._stated.items():
            if key in _UNIT_RATES:
                unit, per = _UNIT_RATES[key]
                usd += (rate or 0) * units.get(unit, 0) / per
            elif key in _PART_RATES:
                count = units.get(key.replace("mtok", "tokens"), 0)
                if _PART_RATES[key] == "input":  # cached media tokens have their own rate
                    count = max(count - units.get(f"cache_{key.split('_')[1]}_read_tokens", 0), 0)
                usd += count * ((rate or 0) / _MILLION - getattr(self._rates, _PART_RATES[key]))
        return usd


def _rate(key: str, value: Any) -> float | None:
    if key not in _KEYS:
        raise ValueError(f"{key!r:.60} is not a rate; the rates are {', '.join(_KEYS)}")
    try:
        return None if value is None else msgspec.convert(value, _Rate, strict=False)
    except msgspec.ValidationError as error:
        raise ValueError(f"{key}: {error}") from None


def read_prices(table: Mapping[str, Any]) -> dict[str, OwnPrice]:
    """Return the price of each entry by its lowercase name. Raises BadInput for a bad entry."""
    prices = {}
    for written, row in table.items():
        name = written.strip().lower()
        try:
            if not name or name in prices:
                raise ValueError("its name is given twice" if name else "its name is empty")
            prices[name] = OwnPrice(row)
        except ValueError as error:
            raise BadInput(
                f"the price of {written!r}: {error}. Give input_mtok and output_mtok in US dollars "
                "per million tokens; in TOML, quote a name that has dots"
            ) from None
    return prices


def match(
    prices: Mapping[str, OwnPrice], providers: tuple[str | None, ...], *models: str | None
) -> OwnPrice | None:
    """Find a model's price: first by an exact `provider/model` or `model`, then by a glob.

    Each name is also tried without its date suffix.
    """
    bare = [name.lower() for name in models if name]
    bare += [DATE_SUFFIX.sub("", name) for name in bare]
    names = [n for model in bare for n in (*(f"{by}/{model}" for by in providers), model)]
    for name in names:
        if name in prices:
            return prices[name]
    globs = (key for key in prices if any(fnmatchcase(name, key) for name in names))
    return prices.get(next(globs, ""))
