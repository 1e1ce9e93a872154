"""Durations, money and counts as people read them."""

from collections.abc import Iterable

from otel_koji.dialects.facts import HIDDEN_CALLS, UNREAD_USAGE
from otel_koji.runs import doubts
from otel_koji.runs.doubts import MAY_OVERSTATE

# The doubts under which a sum of tokens may be too low.
SHORT_OF_TOKENS = frozenset(
    {doubts.NO_USAGE, doubts.COST_ONLY, doubts.PARENT_SURPLUS, doubts.SPANS_MISSING}
    | {UNREAD_USAGE, HIDDEN_CALLS}
)


def format_duration(ms: int) -> str:
    if ms < 1000:
        return f"{ms} ms"
    if ms < 59_995:
        return f"{ms / 1000:.2f} s"
    minutes, seconds = divmod(round(ms / 1000), 60)
    return f"{minutes}m {seconds:02}s" if minutes < 60 else f"{minutes // 60}h {minutes % 60:02}m"


def format_cost(usd: float, places: int | None = None) -> str:
    places = places or cost_places(usd)
    if 0 < usd < 0.5 * 10**-places:
        return f"<${10**-places:.{places}f}"
    return f"${usd:,.{places}f}" if usd < 1e7 else f"${usd:.2e}"


def format_partial(usd: float, doubts: Iterable[str], places: int | None = None) -> str:
    """A cost in doubt: `>` where the true one can only be higher, else `~`."""
    text = format_cost(usd, places)
    text = format_cost(0, places) if text.startswith("<") else text  # which would say the opposite
    return f"{'>' if MAY_OVERSTATE.isdisjoint(doubts) else '~'}{text}"


def in_words(cost: str) -> str:
    return cost.replace(">", "at least ").replace("~", "about ")


def cost_places(usd: float) -> int:
    return 2 if usd >= 10 or not usd else 4 if usd >= 0.1 else 6


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
