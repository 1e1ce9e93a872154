"""Read a span's usage from its attributes, and from any raw reply that its dialect found."""

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji.dialects import generic, keys, model_names, reconcile, replies, units
from otel_koji.dialects.facts import (
    BARE_COUNTS,
    CACHE_APART,
    CACHE_ASSUMED_IN,
    COUNTS_DISAGREE,
    EMBEDDING,
    HINTS_AT_CALL,
    LIKELY_CALL,
    LLM,
    MAX_COUNT,
    PASSES_REPLY,
    SPEECH,
    TOOL,
    Counts,
    Evidence,
    Facts,
    amount,
    call_kind,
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
from otel_koji.spans.record import Attributes, Span

_SPEECH_UNITS = {keys.CHARACTERS: "input_characters", keys.AUDIO_SECONDS: "audio_seconds"}


def read_usage(span: Span, shape: Shape, facts: Facts, evidence: Evidence) -> None:
    """Set the span's counts. Any other number that looks like one is left in `facts.unread`."""
    attributes = span.attributes
    counts = _counts(attributes, shape.counts, facts)
    if facts.kind in (LLM, EMBEDDING) and shape.holding:
        generic.read_call(attributes, shape, facts, evidence)
    elif not counts and evidence.counts is None and evidence.usage is None:
        counts = _recognise(span, shape, facts, evidence)
    elif facts.kind is None and facts.model and facts.role is None:
        _take_for_a_call(attributes, shape, facts, evidence)
    # Only a call's reply and stray counts are read. On another span they repeat a call's, as a
    # tool's result or a parent's sum does.
    is_call = facts.kind in (LLM, EMBEDDING)
    excludes_cache = evidence.input_excludes_cache
    is_copied = False
    if shape.foreign_counts and (is_call or (counts and shape.counts)):
        foreign = _counts(attributes, shape.foreign_counts, facts)
        is_copied = INPUT not in counts or facts.role == LIKELY_CALL
        facts.leave_unread(n for unit, n in foreign.items() if counts.get(unit, n) != n)
        counts = foreign | counts
    if evidence.counts:
        counts = counts | evidence.counts
    if facts.mode == SPEECH:
        for meaning, unit in _SPEECH_UNITS.items():
            if number := amount(attributes, *shape.holding.get(meaning, ())):
                counts.setdefault(unit, number)
    given = counts.get(INPUT, 0)
    cache = counts.get(CACHE_READ, 0) + counts.get(CACHE_WRITE, 0)
    is_unproven = 0 < cache <= given and TOTAL not in counts and not excludes_cache
    if is_unproven and is_copied and not shape.counts and "claude" in (facts.model or ""):
        # Likely Anthropic's own count, which leaves the cache out; nothing proves it.
        excludes_cache = True
        facts.doubt(COUNTS_DISAGREE)
    reconcile.normalise(counts, facts, excludes_cache)
    if is_call or evidence.usage is not None:
        readings = _readings(attributes, shape, facts, evidence, counts)
        if any(readings) and (raw := replies.fullest(readings)):
            counts, is_unproven = reconcile.merge(counts, raw, facts), False
    if is_call and cache and given:
        is_apart = counts.get(INPUT) == given + cache
        facts.cache_counting = (
            CACHE_APART if is_apart else CACHE_ASSUMED_IN if is_unproven else None
        )
    reconcile.apply(counts, facts)


def _readings(
    attributes: Attributes, shape: Shape, facts: Facts, evidence: Evidence, counts: Counts
) -> list[Counts | None]:
    """Return the counts of each raw reply and usage object that the span holds."""
    readings = []
    if evidence.reply is not None:
        is_counted = bool(counts.get(INPUT)) and (OUTPUT in counts or facts.kind == EMBEDDING)
        readings.append(
            replies.read_reply(
                evidence.reply,
                facts,
                is_counted=is_counted and facts.role != LIKELY_CALL,
                wants_model=not evidence.model_is_final,
            )
        )
    if evidence.usage is not None:
        readings.append(replies.read_usage(evidence.usage, facts))
    if evidence.counts is None:
        for key in shape.holding.get(keys.USAGE, ()):
            readings.append(replies.read_usage(attributes[key], facts))
    return readings


def _counts(attributes: Attributes, named: list[tuple[str, str]], facts: Facts) -> Counts:
    """Read the counts under `named`. A unit's last key wins; the audit checks what it replaces."""
    counts: Counts = {}
    for key, unit in named:
        number = value = attributes[key]
        if type(number) is not int or not 0 <= number <= MAX_COUNT:
            number = plausible(number)
            if number is not None and number % 1 and unit.endswith("tokens"):
                continue  # a price or a rate: tokens come whole
            if number is None and type(details := units.parse_structure(value)) is dict:
                counts = units.counts_in(details, key.rpartition(".")[2] + ".") | counts
        if number or (number is not None and unit not in counts):
            if counts.get(unit, number) != number:
                facts.leave_unread([counts[unit]])
            counts[unit] = number
    return counts


def _recognise(span: Span, shape: Shape, facts: Facts, evidence: Evidence) -> Counts:
    """Read the counts of a span that is not said to be a call, under keys of no known dialect."""
    attributes = span.attributes
    model = facts.model or ""
    found = Facts()
    if not model and shape.foreign_counts:
        model = generic.model_under_any_key(span) or ""
    is_known = model_names.is_language_model(model)
    named = [pair for pair in shape.foreign_counts if is_known or keys.says_tokens(pair[0])]
    counts = _counts(attributes, named, found)
    is_plain = any(keys.says_model_tokens(key) and counts.get(unit) for key, unit in named)
    for key in shape.holding.get(keys.USAGE, ()):
        if is_known or "token" in str(attributes[key])[:2000].lower():
            in_object = replies.read_usage(attributes[key], Facts(model=model)) or {}
            counts, is_plain = counts | in_object, is_plain or INPUT in in_object
    has_a_side = bool(counts.get(INPUT) or counts.get(OUTPUT))
    # Web requests count other tokens too, such as coins and credentials, so they need more proof.
    has_both = INPUT in counts and OUTPUT in counts and not shape.is_transport
    is_usage = has_a_side and (is_plain or is_known or has_both)
    if facts.kind == TOOL:
        facts.leave_unread(counts.get(unit) for unit in (INPUT, OUTPUT) if is_usage)
    elif is_usage or (is_known and facts.kind is None and counts.keys() - {UNKNOWN, TOTAL}):
        facts.model = model or None
        if facts.kind is None and model:
            _take_for_a_call(attributes, shape, facts, evidence)
            return {}  # they are read as a call's
        facts.role = facts.role or (None if model else BARE_COUNTS)
        counts.pop(UNKNOWN, None)
        return counts
    elif (
        is_known
        or is_plain
        or counts.keys() - {UNKNOWN, TOTAL}
        or any("total" in k.lower() for k, _ in named)
    ):
        facts.leave_unread(counts.values())
    if facts.kind is None and facts.role is None and keys.REPLY in shape.holding:
        _read_reply_alone(span, shape, facts, evidence)
    if facts.kind is None and facts.role is None and not shape.is_transport:
        has_more = facts.unread or shape.holding.keys() & {keys.REPLY, keys.PROVIDER, keys.COST}
        facts.role = HINTS_AT_CALL if (is_known and has_more) or is_plain else None
    return {}


def _read_reply_alone(span: Span, shape: Shape, facts: Facts, evidence: Evidence) -> None:
    """Handle a span whose only usage is in a reply. It is a call if it also names a model."""
    names = (facts.model or "", span.name)
    model = next(filter(model_names.is_language_model, names), None)
    reply = generic.reply_in(span.attributes, shape)
    counts = replies.read_reply(reply, Facts(), is_counted=False, wants_model=False) or {}
    if not counts.get(INPUT) or "oken" not in str(reply):
        return
    if model:
        facts.model = model
        _take_for_a_call(span.attributes, shape, facts, evidence)
    else:
        is_own_output = shape.dialects or span.attributes.get(OI.OUTPUT_VALUE) is reply
        facts.role = PASSES_REPLY if is_own_output else HINTS_AT_CALL
        facts.leave_unread([counts[INPUT], counts.get(OUTPUT)])


def _take_for_a_call(
    attributes: Attributes, shape: Shape, facts: Facts, evidence: Evidence
) -> None:
    facts.kind = call_kind(facts.model)
    facts.role = LIKELY_CALL
    facts.provider = facts.provider or text(attributes, *shape.holding.get(keys.PROVIDER, ()))
    generic.read_call(attributes, shape, facts, evidence)
