"""Compare and merge the facts of two records of one call."""

from otel_koji.dialects.facts import COUNTS_DISAGREE, Facts
from otel_koji.dialects.units import REASONING
from otel_koji.runs.duplicates import undated

_CACHE = ("cache_read_tokens", "cache_write_tokens")


def counts_agree(one: Facts, other: Facts) -> bool:
    """Whether two records have the same counts, though one may leave out cache or reasoning."""
    return _inputs_agree(one, other) and _outputs_agree(one, other)


def counts_differ(one: Facts, other: Facts) -> bool:
    """Whether two records differ in both counts, which no two records of one call do."""
    return not _inputs_agree(one, other) and not _outputs_agree(one, other)


def models_agree(one: Facts, other: Facts) -> bool:
    ours, theirs = (
        {undated(name) for name in (facts.model, facts.request_model) if name}
        for facts in (one, other)
    )
    return not ours or not theirs or not ours.isdisjoint(theirs)


def merge_facts(facts: Facts, other: Facts, *, is_same_call: bool = True) -> None:
    """Add to `facts` what only `other` knows. That may be a parent's, and not the call's own."""
    if is_same_call and not counts_agree(facts, other):
        facts.doubt(COUNTS_DISAGREE)
    elif is_same_call and _is_off_by_claudes_one(facts, other):
        facts.completion_tokens = min(facts.completion_tokens or 0, other.completion_tokens or 0)
    if facts.prompt_tokens is not None and other.prompt_tokens is not None:
        # Whichever has the cache knows the whole input.
        if facts.prompt_tokens != other.prompt_tokens and other.cached_tokens:
            facts.cache_counting = other.cache_counting = None
        facts.prompt_tokens = max(facts.prompt_tokens, other.prompt_tokens)
    reasoning = _reasoning(other)
    if reasoning and (facts.completion_tokens or 0) + reasoning == other.completion_tokens:
        facts.completion_tokens = other.completion_tokens
    for name in _CACHE:
        if getattr(other, name) and not getattr(facts, name):
            setattr(facts, name, getattr(other, name))
    own = facts.doubts, facts.time_to_first_token_ms, facts.unread, facts.step
    is_dated = other.model and undated(other.model) == facts.model
    if is_same_call and (
        is_dated or facts.model == facts.request_model != other.model != other.request_model
    ):
        facts.request_model, facts.model = facts.request_model or facts.model, other.model
    facts.fill_from(other)
    facts.step = own[3]
    if not is_same_call:
        facts.doubts, facts.time_to_first_token_ms, facts.unread = own[:3]
        return
    facts.leave_unread(other.unread or ())
    if other.units:
        facts.units = other.units | (facts.units or {})


def _inputs_agree(one: Facts, other: Facts) -> bool:
    if not one.prompt_tokens or not other.prompt_tokens:
        return True
    gap = abs(one.prompt_tokens - other.prompt_tokens)
    return gap in (0, one.cached_tokens, other.cached_tokens)


def _outputs_agree(one: Facts, other: Facts) -> bool:
    if one.completion_tokens is None or other.completion_tokens is None:
        return True
    gap = abs(one.completion_tokens - other.completion_tokens)
    return gap in (0, _reasoning(one), _reasoning(other)) or _is_off_by_claudes_one(one, other)


def _is_off_by_claudes_one(one: Facts, other: Facts) -> bool:
    """Claude's stream counts one token at its start, which some add to the final count."""
    gap = abs((one.completion_tokens or 0) - (other.completion_tokens or 0))
    return gap == 1 and one.has_usage and other.has_usage and "claude" in (one.model or "")


def _reasoning(facts: Facts) -> float:
    return facts.units.get(REASONING, 0) if facts.units else 0
