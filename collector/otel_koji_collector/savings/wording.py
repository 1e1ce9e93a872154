"""What each fix says: the finding, the evidence for it, and the change to make."""

from collections import Counter
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from otel_koji.enrich.pii.detector import Detector
from otel_koji_collector.figures import counted
from otel_koji_collector.savings.fixes import Fix
from otel_koji_collector.savings.model import RESULT_CAP, Turn
from otel_koji_collector.savings.replay import Caching, StageCache
from otel_koji_collector.savings.spots import (
    SYSTEM_PROMPT,
    TIMESTAMP,
    TOOL_CHOICE,
    TOOL_ORDER,
    Spot,
    masked_spot,
    spot_between,
)
from otel_koji_collector.savings.texts import BYTES_A_TOKEN

_NAMES_SHOWN = 8
_PAIRS_TRIED = 50
_FIRST_TOKENS, _FEW_TOKENS = 5, 100
_ASSUMPTION = (
    " Text that was masked or not recorded is assumed to stay the same. If it holds a timestamp or"
    " the like, fix that first, or this change may raise the bill."
)


class Words(NamedTuple):
    finding: str  # goes on with "would save $1"
    evidence: str
    remedy: str
    spot: Spot | None = None


def words_for(fix: Fix, stage: str, detector: Detector) -> Words:
    words = _words(fix, f'the stage "{stage}"', detector)
    if fix.kind == "large_tool_result" and fix.name:
        return words  # it begins with the tool's name, as that is spelled
    return words._replace(finding=words.finding[0].upper() + words.finding[1:])


def _words(fix: Fix, stage: str, detector: Detector) -> Words:
    if fix.kind == "cache_prefix_changes" and fix.cache:
        return _prefix_changes(fix, fix.cache, stage, detector)
    if fix.cache and fix.caching:
        describe = _not_used if fix.kind == "cache_not_used" else _expired
        words = describe(fix.cache, fix.caching, stage)
        is_inferred = fix.caching.extent != "none" and all(
            not t.has_text or t.first_unseen < t.shared for t in fix.turns
        )
        return words._replace(evidence=words.evidence + _ASSUMPTION * is_inferred)
    if fix.kind == "unused_tools":
        return _unused_tools(fix, stage)
    return _large_result(fix) if fix.kind == "large_tool_result" else _repeated(fix, stage)


def span_of_time(seconds: float) -> str:
    for unit, length in (("day", 86_400 * 2), ("hour", 3600), ("minute", 120)):
        if seconds >= length:
            size = {"day": 86_400, "hour": 3600, "minute": 60}[unit]
            return counted(round(seconds / size), unit)
    return counted(round(seconds), "second")


def usual_spot(
    turns: Sequence[Turn], detector: Detector, *, after_tools: bool = False
) -> Spot | None:
    """Return the most common spot at which these prompts lose a prefix that they could have."""
    pairs = []
    for turn in turns:
        best = max(turn.overlaps, key=lambda overlap: overlap.stable, default=None)
        if best and best.stable > max(overlap.prefix for overlap in turn.overlaps):
            pairs.append((turn, best))
    pairs.sort(key=lambda pair: (not _is_quotable(pair[0]), not _is_quotable(pair[1].other)))
    spots = []
    for turn, overlap in pairs[:_PAIRS_TRIED]:
        if overlap.is_hidden:
            spot = masked_spot(turn, detector)
        else:
            other = overlap.other
            # Text is kept for a run's first calls, which differ from this run in the same way.
            while other.run != turn.run and other.previous and not _is_quotable(other):
                other = other.previous
            spot = spot_between(turn, other, detector, after_tools=after_tools)
        # After the tools and the system prompt comes the question, which may well differ.
        if spot and not (after_tools and spot.where != SYSTEM_PROMPT):
            spots.append(spot)
    phrases = Counter(spot.phrase for spot in spots)
    return max(spots, key=lambda spot: (bool(spot.quoted), phrases[spot.phrase]), default=None)


def _is_quotable(turn: Turn) -> bool:
    texts = [
        part.text
        for part in turn.parts[: turn.opening]
        if part.text and part.kind in ("system", "user")
    ]
    return bool(texts) and texts[0].kept is not None


def _hits(turns: Sequence[Turn]) -> str:
    rate = sum(turn.read for turn in turns) / sum(turn.prompt for turn in turns)
    return f"{counted(len(turns), 'call')} read {rate:.0%} of their prompt tokens from the cache"


def _prefix_changes(fix: Fix, cache: StageCache, stage: str, detector: Detector) -> Words:
    spot = usual_spot(fix.turns, detector)
    if spot is None:
        finding = f"The prompts of {stage} change early and miss the cache; a stable prefix"
        evidence = f"{_hits(fix.turns)}, though each follows a call with much the same prompt."
        evidence += " The spot is in text that was not recorded."
        remedy = f"Look for a timestamp, an id or a changing order of tools. {_moving(None)}"
    else:
        is_tools = spot.where in (TOOL_ORDER, TOOL_CHOICE)
        cause = spot.phrase if spot.what or is_tools else f"a change in {spot.where}"
        finding = f"{cause} makes {stage} miss the cache; a stable prefix"
        evidence = f"{_hits(fix.turns)}. The prompts differ {_place(spot)}."
        remedy = _moving(spot)
        if is_tools:
            remedy = "Send the same tools in the same order in every call: sort them by name."
            if second := usual_spot(fix.turns, detector, after_tools=True):
                evidence += f" They also differ in {second.where}, {_place(second)}."
                remedy += f" {_moving(second)}"
    if fix.caching:
        remedy += f" Then ask for the cache. {_marking(cache, fix.caching)}"
    elif cache.rules.on_request:
        remedy += " What changes must come after the block that has cache_control."
    return Words(finding, evidence, remedy, spot)


def _place(spot: Spot) -> str:
    place = f"near token {spot.at_token:,}" if spot.at_token > _FIRST_TOKENS else "at the start"
    return f"{place}: {spot.quoted}" if spot.quoted else place


def _moving(spot: Spot | None) -> str:
    if spot and spot.what == TIMESTAMP:
        return "Move the timestamp, and whatever else changes, to the end of the last message."
    return "Move what changes to the end of the last message, or leave it out."


def _marking(cache: StageCache, caching: Caching) -> str:
    mark = 'Put "cache_control": {"type": "ephemeral"} on the last block that all runs share'
    if caching.extent == "all":
        mark += ", such as the system prompt, and on the last message of each call."
    else:
        mark += ", such as the system prompt, and on nothing after it."
    if 2 * sum(map(_shares_part_of_a_message, cache.turns)) > len(cache.turns):
        mark += " The shared text ends inside a message, so split that into two blocks."
    if "anthropic." in cache.turns[0].model:
        mark += " Bedrock's Converse API takes a cachePoint block instead."
    is_default = caching.lifetime == cache.rules.lifetimes[0]
    return mark if is_default else f"{mark} Set {caching.lifetime.setting}."


def _shares_part_of_a_message(turn: Turn) -> bool:
    start = 0.0
    for part in turn.parts[: turn.opening]:
        if start + _FEW_TOKENS < turn.shared < start + part.tokens - 1:
            return True
        start += part.tokens
    return False


def _not_used(cache: StageCache, caching: Caching, stage: str) -> Words:
    turns, model = cache.turns, cache.turns[0].model
    reusable = [min(cache.reusable(t, caching.lifetime), t.prompt) for t in turns]
    share = sum(reusable) / sum(turn.prompt for turn in turns)
    asks = "without asking for the cache; asking"
    if cache.recorded.extent != "none":
        asks = "and caches only part of it; caching the rest"
    return Words(
        f"{stage} sends {model} the same prefix again and again {asks}",
        f"{_hits(turns)}, though {share:.0%} had been sent in the"
        f" {span_of_time(caching.lifetime.seconds)} before. The saving allows for the writes.",
        _marking(cache, caching),
    )


def _expired(cache: StageCache, caching: Caching, stage: str) -> Words:
    turns, old, new = cache.turns, cache.recorded.lifetime, caching.lifetime
    written, read = sum(turn.written for turn in turns), sum(turn.read for turn in turns)
    traffic = (
        f"{counted(len(turns), 'call')} wrote {written:,} tokens to the cache and read {read:,}."
    )
    unread = f"{stage} pays to cache text that is seldom read again"
    if caching.extent == "none":
        return Words(f"{unread}; not caching", traffic, "Remove cache_control from these calls.")
    if new == old:
        return Words(f"{unread}; caching only what runs share", traffic, _marking(cache, caching))
    remedy = f"Set {new.setting}."
    if caching.extent != cache.recorded.extent:
        remedy = _marking(cache, caching)
    lifetime = f"a lifetime of {span_of_time(new.seconds)}"
    if new.seconds < old.seconds:
        finding = f"{stage} pays for a longer cache lifetime than it needs; {lifetime}"
        return Words(finding, traffic, remedy)
    pauses = [
        min(overlap.pause for overlap in turn.overlaps if overlap.prefix >= reusable)
        for turn in turns
        if (reusable := cache.reusable(turn, new)) > cache.reusable(turn, old)
    ]
    if pauses:
        traffic = (
            f"{len(pauses):,} of {counted(len(turns), 'call')} came after a pause, typically of"
            f" {span_of_time(median(pauses))}, and the cache lasts {span_of_time(old.seconds)}."
        )
    return Words(f"The cache of {stage} expires between calls; {lifetime}", traffic, remedy)


def _unused_tools(fix: Fix, stage: str) -> Words:
    parts = sorted(fix.parts, key=lambda part: -part.tokens)
    names = ", ".join(part.name or "" for part in parts[:_NAMES_SHOWN])
    names += f" and {len(parts) - _NAMES_SHOWN} more" * (len(parts) > _NAMES_SHOWN)
    them, they = ("it", "It takes") if len(parts) == 1 else ("them", "They take")
    runs = counted(len({turn.run for turn in fix.turns}), "run")
    return Words(
        f"{stage} sends {counted(len(parts), 'tool')} that the model never called;"
        f" leaving {them} out",
        f"Not called in {runs}: {names}. {they} {sum(p.tokens for p in parts):,.0f} tokens a call.",
        f"Leave {them} out of the request, unless a rare case needs {them}.",
    )


def _large_result(fix: Fix) -> Words:
    sizes = [part.tokens / part.count for part in fix.parts]
    tool = fix.name or "a tool"
    texts = [(part.text.size, part.tokens) for part in fix.parts if part.text]
    ratio = sum(size for size, _ in texts) / sum(n for _, n in texts) if texts else BYTES_A_TOKEN
    # A text that was cut short has fewer characters than its tokens suggest.
    characters = round(RESULT_CAP * (ratio if 2 <= ratio <= 6 else BYTES_A_TOKEN), -2)
    return Words(
        f"{tool} returns about {round(median(sizes), -2):,.0f} tokens, which later turns pay for"
        f" again; a cap of {RESULT_CAP:,} tokens",
        f"Its largest result had {max(sizes):,.0f} tokens, and"
        f" {counted(len(fix.turns), 'prompt')} held results over the cap."
        + " The tools ran together, and counts cannot tell their results apart."
        * (" + " in tool),
        f"Cap each result of {tool} at {RESULT_CAP:,} tokens (about {characters:,.0f} characters):"
        " return fewer rows or fields, and let the model ask for more.",
    )


def _repeated(fix: Fix, stage: str) -> Words:
    runs = counted(len({turn.run for turn in fix.turns}), "run")
    return Words(
        f"{stage} sends the same request more than once in a run; asking once",
        f"{counted(len(fix.turns), 'call')} in {runs} had the messages, tools and parameters of"
        " an earlier call that succeeded.",
        "Keep the first answer and use it again, unless you sample several answers on purpose.",
    )
