"""Format durations, money and counts for people to read."""

from collections.abc import Iterable

from otel_koji.dialects.facts import HIDDEN_CALLS, UNREAD_USAGE
from otel_koji.runs import doubts
from otel_koji.runs.doubts import MAY_OVERSTATE

# A sum of tokens may be too low if it has one of these doubts.
SHORT_OF_TOKENS = frozenset(
    {doubts.NO_USAGE, doubts.COST_ONLY, doubts.PARENT_SURPLUS, doubts.SPANS_MISSING}
    | {UNREAD_USAGE, HIDDEN_CALLS}
)


def format_duration(ms: int) -> str:
    """Format milliseconds as `850 ms`, `1.25 s`, `2m 05s` or `1h 30m`."""
    if ms < 1000:
        return f"{ms} ms"
    if ms < 59_995:  # from here on, two decimals would round to "60.00 s"
        return f"{ms / 1000:.2f} s"
    minutes, seconds = divmod(round(ms / 1000), 60)
    return f"{minutes}m {seconds:02}s" if minutes < 60 else f"{minutes // 60}h {minutes % 60:02}m"


def format_cost(usd: float, places: int | None = None) -> str:
    """Format dollars with `places` decimals. A cost that would round to zero is shown as `<$…`."""
    places = places or cost_places(usd)
    if 0 < usd < 0.5 * 10**-places:
        return f"<${10**-places:.{places}f}"
    return f"${usd:,.{places}f}" if usd < 1e7 else f"${usd:.2e}"


def format_partial(usd: float, doubts: Iterable[str], places: int | None = None) -> str:
    """Format a cost that has doubts: with `>` if the true cost can only be higher, else `~`."""
    text = format_cost(usd, places)
    # "Less than" would contradict "at least", so a tiny cost is shown as zero.
    text = format_cost(0, places) if text.startswith("<") else text
    return f"{'>' if MAY_OVERSTATE.isdisjoint(doubts) else '~'}{text}"


def in_words(cost: str) -> str:
    """Replace the `>` or `~` of a formatted cost with "at least" or "about"."""
    return cost.replace(">", "at least ").replace("~", "about ")


def cost_places(usd: float) -> int:
    """Return how many decimals to show for a cost. Smaller amounts get more."""
    return 2 if usd >= 10 or not usd else 4 if usd >= 0.1 else 6


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 run" or "1,200 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
