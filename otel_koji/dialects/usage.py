"""A span's usage, from its attributes and from whatever raw reply its dialect points to."""

from otel_koji.dialects import reconcile, replies
from otel_koji.dialects.facts import (
    COUNTS_DISAGREE,
    EMBEDDING,
    LLM,
    MAX_COUNT,
    UNREAD_USAGE,
    Counts,
    Evidence,
    Facts,
    text,
)
from otel_koji.dialects.shapes import Shape
from otel_koji.dialects.units import (
    CACHE_READ,
    CACHE_WRITE,
    INPUT,
    OUTPUT,
    TOTAL,
    UNKNOWN,
    plausible,
)
from otel_koji.spans.record import Attributes


def read_usage(attributes: Attributes, shape: Shape, facts: Facts, evidence: Evidence) -> None:
    counts = _counts(attributes, shape.counts)
    if facts.kind is None and (shape.foreign_counts or shape.usage_objects):
        _recognise(attributes, shape, facts)
    # Elsewhere a reply or a stray count is an echo: a tool's result, or a parent's sum.
    is_call = facts.kind in (LLM, EMBEDDING)
    excludes_cache = evidence.input_excludes_cache
    if is_call and shape.foreign_counts:
        foreign = _counts(attributes, shape.foreign_counts)
        is_copied = INPUT not in counts and "claude" in (facts.model or "")
        counts = foreign | counts
        cache = counts.get(CACHE_READ, 0) + counts.get(CACHE_WRITE, 0)
        if is_copied and TOTAL not in counts and 0 < cache <= counts.get(INPUT, 0):
            # Likely Anthropic's own count, which leaves the cache out; nothing proves it.
            excludes_cache = True
            facts.doubt(COUNTS_DISAGREE)
    if evidence.counts:
        counts = counts | evidence.counts
    reconcile.settle(counts, facts, excludes_cache)
    if is_call or evidence.usage is not None:
        readings = []
        if evidence.reply is not None:
            is_counted = bool(counts.get(INPUT)) and (OUTPUT in counts or facts.kind == EMBEDDING)
            wants_model = not evidence.model_is_final
            readings.append(
                replies.read_reply(
                    evidence.reply, facts, is_counted=is_counted, wants_model=wants_model
                )
            )
        if evidence.usage is not None:
            readings.append(replies.read_usage(evidence.usage, facts))
        if evidence.counts is None:
            for key in shape.usage_objects:
                readings.append(replies.read_usage(attributes[key], facts))
        if any(readings) and (raw := replies.fullest(readings)):
            counts = reconcile.merge(counts, raw, facts)
    reconcile.apply(counts, facts)


def _counts(attributes: Attributes, keys: list[tuple[str, str]]) -> Counts:
    counts: Counts = {}
    for key, unit in keys:
        number = attributes[key]
        if type(number) is not int or not 0 <= number <= MAX_COUNT:
            number = plausible(number)
        if number or (number is not None and unit not in counts):
            counts[unit] = number
    return counts


def _recognise(attributes: Attributes, shape: Shape, facts: Facts) -> None:
    """A span of no known kind is a call if it names a model and counts its input or output."""
    counts = _counts(attributes, shape.foreign_counts)
    for key in shape.usage_objects:
        counts |= replies.read_usage(attributes[key], Facts()) or {}
    model = facts.model or text(attributes, *shape.models)
    if model and not counts.keys().isdisjoint((INPUT, OUTPUT, CACHE_READ, CACHE_WRITE)):
        facts.model = model.strip('"')
        facts.kind = EMBEDDING if "embed" in model.lower() else LLM
        facts.provider = facts.provider or text(attributes, *shape.providers)
    elif (counts.get(INPUT) and counts.get(OUTPUT)) or (model and counts.get(UNKNOWN)):
        facts.doubt(UNREAD_USAGE)
