"""The rates that a call paid, and its cost divided among its sources."""

from collections.abc import Iterator

from msgspec.structs import replace

from otel_koji.enrich.cost import Prices
from otel_koji.enrich.rates import FEES
from otel_koji.runs.model import Call
from otel_koji_collector.savings.model import UNKNOWN, Rates, SourceKey, Turn

# Prices change at prompt sizes that are multiples of this: 128,000, 200,000 and 272,000.
_TIER_STEP = 8000
_HOUR = 3600


class RateFinder:
    """Finds rates by pricing made-up calls, so that they follow every rule of `Prices`."""

    def __init__(self, prices: Prices) -> None:
        self._prices = prices
        self._known: dict[tuple[object, ...], Rates | None] = {}

    def price(self, call: Call, turn: Turn) -> None:
        """Set the turn's cost, and rates that give that cost, less any fees."""
        turn.cost = call.cost_usd or 0
        facts = call.facts
        size = _TIER_STEP * (1 if call.is_sum else (turn.prompt - 1) // _TIER_STEP + 1)
        names = facts.provider, facts.model, facts.request_model, facts.address, facts.route
        key = *names, facts.service_tier, size, turn.start // _HOUR
        if key not in self._known:
            self._known[key] = self._listed(call, size)
        rates = self._known[key]
        if rates is None or not turn.cost:
            return
        units = facts.units or {}
        if turn.has_long_lifetime and turn.written and turn.rules:
            long = min(units["cache_write_1h_tokens"] / turn.written, 1)
            factor = turn.rules.lifetimes[-1].write_factor
            long_rate = rates.input * factor if factor else rates.write
            rates = rates._replace(write=rates.write * (1 - long) + long_rate * long)
        listed = cost_at(rates, turn.prompt, turn.read, turn.written, turn.completion)
        if listed > 0:
            # The producer may state a cost with a discount, and media has rates of its own.
            scale = turn.cost / listed
            scale = min(scale, 1) if any(fee in units for fee in FEES) else scale
            turn.rates = Rates(*(rate * scale for rate in rates))

    def _listed(self, call: Call, size: int) -> Rates | None:
        def cost(output: int = 0, read: int = 0, written: int = 0) -> float | None:
            facts = replace(call.facts, units=None, cost_usd=None, total_tokens=None)
            facts.prompt_tokens, facts.completion_tokens = size, output
            facts.cache_read_tokens, facts.cache_write_tokens = read, written
            probe = Call(call.spans, facts)
            self._prices.price(probe)
            return probe.cost_usd

        plain, answered = cost(), cost(output=size)
        read, written = cost(read=size), cost(written=size)
        if plain is None or answered is None or read is None or written is None:
            return None
        output = max(answered - plain, 0)
        return Rates(*(usd / size for usd in (plain, output, read, written, written)))


def cost_at(rates: Rates, prompt: float, read: float, written: float, completion: float) -> float:
    plain = max(prompt - read - written, 0)
    cached = read * rates.read + written * rates.write
    return plain * rates.input + cached + completion * rates.output


def divided(turn: Turn) -> Iterator[tuple[SourceKey, float, float]]:
    """Yield sources with their tokens and cost. The cached tokens are the first of the prompt."""
    rates = turn.rates or Rates(0, 0, 0, 0, 0)
    cached = turn.read + turn.written
    for_cached = cost_at(rates, cached, turn.read, turn.written, 0)
    position = paid = 0.0
    for part in turn.parts:
        position += part.tokens
        if position >= cached:
            so_far = for_cached + (position - cached) * rates.input
        else:
            read = min(position, turn.read)
            so_far = read * rates.read + (position - read) * rates.write
        yield part.source, part.tokens, max(so_far - paid, 0)
        paid = so_far
    said = turn.completion - turn.reasoning
    yield ("output", None), said, said * rates.output
    yield ("reasoning", None), turn.reasoning, turn.reasoning * rates.output
    rest = turn.cost - paid - turn.completion * rates.output
    if rest > 1e-9 * turn.cost:
        yield UNKNOWN, 0, rest
