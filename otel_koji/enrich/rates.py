"""The linear price of the four token counts that nearly every call has."""

from msgspec import Struct

from otel_koji.dialects.facts import Facts


class Rates(Struct, frozen=True):
    """US dollars a token."""

    input: float
    output: float
    cache_read: float
    cache_write: float
    request: float = 0.0

    def cost(self, facts: Facts) -> float:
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
    usd: float
    rates: Rates | None  # None where tokens alone do not give the price
    doubts: tuple[str, ...] = ()
    is_plain: bool = True


# Billed by the piece on top of the tokens, so a price without their rate falls short.
FEES = ("web_searches", "storage_searches")
STANDARD_TIERS = frozenset({None, "", "default", "standard", "auto", "on_demand", "standard_only"})


def tier_of(facts: Facts) -> str | None:
    """None for the standard one."""
    tier = facts.service_tier and facts.service_tier.lower()
    return None if tier in STANDARD_TIERS else tier
