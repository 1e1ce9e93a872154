"""Rates for the four token counts that nearly every call has, and the price that they give."""

from msgspec import Struct

from otel_koji.dialects.facts import Facts


class Rates(Struct, frozen=True):
    """US dollars per token of each kind, and a fixed fee per request."""

    input: float
    output: float
    cache_read: float
    cache_write: float
    request: float = 0.0

    def cost(self, facts: Facts) -> float:
        """Return a call's cost in dollars. The prompt's token count includes its cached tokens."""
        read, written = facts.cache_read_tokens or 0, facts.cache_write_tokens or 0
        uncached = max((facts.prompt_tokens or 0) - read - written, 0)
        return (
            self.request
            + self.input * uncached
            + self.cache_read * read
            + self.cache_write * written
            + self.output * (facts.completion_tokens or 0)
        )


class Quote(Struct):
    """The price of one call, with the rates behind it and the doubts about it."""

    usd: float
    rates: Rates | None  # None where tokens alone do not give the price
    doubts: tuple[str, ...] = ()
    is_plain: bool = True  # False if the price library calculated `usd`, and `rates` did not


# These are billed per use, on top of the tokens. A price that has no rate for them is too low.
FEES = ("web_searches", "storage_searches")
STANDARD_TIERS = frozenset({None, "", "default", "standard", "auto", "on_demand", "standard_only"})


def tier_of(facts: Facts) -> str | None:
    """Return the call's service tier in lowercase, or None for the standard tier."""
    tier = facts.service_tier and facts.service_tier.lower()
    return None if tier in STANDARD_TIERS else tier
