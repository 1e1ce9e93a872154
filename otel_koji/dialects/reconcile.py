"""Check one span's counts against each other, and correct them where only one reading adds up."""

from itertools import product

from otel_koji.dialects.facts import COUNTS_DISAGREE, EMBEDDING, Counts, Facts
from otel_koji.dialects.units import (
    CACHE_READ,
    CACHE_WRITE,
    INPUT,
    OUTPUT,
    REASONING,
    TIERS,
    TOOL_INPUT,
    TOTAL,
    UNKNOWN,
)

_LIFETIMES = ("cache_write_5m_tokens", "cache_write_1h_tokens")
# Models whose APIs leave reasoning out of the output count, but include it in the total.
THINK_APART = ("gemini", "gemma", "grok")


def normalise(counts: Counts, facts: Facts, input_excludes_cache: bool) -> None:
    """Make the input include the cache and the output the reasoning. Doubt what does not add up."""
    prompt, completion, total = counts.get(INPUT), counts.get(OUTPUT), counts.get(TOTAL)
    if prompt and completion and len(counts) == (3 if total == prompt + completion else 2):
        return  # the usual case: input, output and perhaps their sum
    if written := sum(counts.get(unit, 0) for unit in _LIFETIMES):
        counts[CACHE_WRITE] = max(written, counts.get(CACHE_WRITE, 0))
    cache = counts.get(CACHE_READ, 0) + counts.get(CACHE_WRITE, 0)
    reasoning = counts.get(REASONING, 0)
    if total and (prompt is None or completion is None):
        if completion is not None and total >= completion:
            counts[INPUT] = max(total - completion, cache)
        elif prompt is not None and total > prompt and facts.kind != EMBEDDING:
            # What is left is the output, unless the cache is in it too.
            apart = cache if input_excludes_cache or cache > prompt else 0
            counts[INPUT], counts[OUTPUT] = prompt + apart, max(total - prompt - apart, 0)
        elif facts.kind == EMBEDDING:
            counts.setdefault(INPUT, total)
        return
    if prompt is not None and cache and (input_excludes_cache or cache > prompt):
        prompt = counts[INPUT] = prompt + cache
    if completion is not None and reasoning > completion:
        completion = counts[OUTPUT] = completion + reasoning
    if total and prompt is not None and completion is not None and total != prompt + completion:
        _explain_total(counts, facts, total - prompt - completion, cache, reasoning)


def _explain_total(
    counts: Counts, facts: Facts, gap: float, cache: float, reasoning: float
) -> None:
    if gap < 0:
        if -gap not in (cache, reasoning, cache + reasoning):  # else the total leaves those out
            facts.doubt(COUNTS_DISAGREE)
        return
    tools = counts.get(TOOL_INPUT, 0)
    inputs = {0, cache, counts.get(CACHE_READ, 0), counts.get(CACHE_WRITE, 0), tools}
    readings = {(a, b) for a, b in product(inputs, (0, reasoning)) if a + b == gap}
    thinks_apart = any(family in (facts.model or "").lower() for family in THINK_APART)
    if not readings and thinks_apart and not reasoning and gap > tools:
        readings = {(tools, gap - tools)}
    if len(readings) == 1:
        more_input, more_output = readings.pop()
        counts[INPUT] += more_input
        counts[OUTPUT] += more_output
    else:
        facts.doubt(COUNTS_DISAGREE)


def merge(counts: Counts, raw: Counts, facts: Facts) -> Counts:
    """Combine the counts of the attributes with those of the provider's reply, both normalised."""
    if not counts.get(INPUT) and not counts.get(OUTPUT):
        return counts | raw
    if INPUT not in raw:
        return counts
    prompt, completion = counts.get(INPUT), counts.get(OUTPUT)
    read, written = raw.get(CACHE_READ, 0), raw.get(CACHE_WRITE, 0)
    more_input = raw[INPUT] - (raw[INPUT] if prompt is None else prompt)
    more_output = raw.get(OUTPUT, completion or 0) - (completion or 0)
    same_input = more_input in (0, read, written, read + written, raw.get(TOOL_INPUT))
    if same_input and (completion is None or more_output in (0, raw.get(REASONING))):
        return counts | {unit: max(count, counts.get(unit, 0)) for unit, count in raw.items()}
    if more_input > 0 and more_output > 0:
        # The provider's counts win. The producer estimated its own, as some do for a stream.
        facts.estimate = prompt or 0, completion or 0
        return raw
    if more_input > 0 or more_output > 0:
        facts.doubt(COUNTS_DISAGREE)
    return counts  # they are a sum, or a stream's end, of which the reply is one part


def apply(counts: Counts, facts: Facts) -> None:
    """Move normalised counts into `facts`."""
    pop = counts.pop
    prompt, completion, total = pop(INPUT, None), pop(OUTPUT, None), pop(TOTAL, None)
    facts.prompt_tokens = None if prompt is None else int(prompt)
    facts.completion_tokens = None if completion is None else int(completion)
    facts.total_tokens = None if total is None else int(total)
    if not counts:
        return
    read, written, unknown = pop(CACHE_READ, None), pop(CACHE_WRITE, None), pop(UNKNOWN, None)
    facts.cache_read_tokens = None if read is None else int(read)
    facts.cache_write_tokens = None if written is None else int(written)
    facts.leave_unread([unknown])
    for tier in TIERS:
        if pop(tier, None):
            facts.service_tier = tier
    facts.units = {unit: count for unit, count in counts.items() if count} or None
