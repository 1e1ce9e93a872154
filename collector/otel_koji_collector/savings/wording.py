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
from otel_koji_collector.savings.spots import Spot, masked_spot, spot_between
from otel_koji_collector.savings.texts import BYTES_A_TOKEN

_NAMES_SHOWN = 8
_PAIRS_TRIED = 50
_FROM_COUNTS = " This is judged from token counts, since the prompts' text was not recorded."


class Words(NamedTuple):
    finding: str  # goes on with "would save $1"
    evidence: str
    remedy: str
    spot: Spot | None = None


def words_for(fix: Fix, stage: str, detector: Detector) -> Words:
    if fix.kind == "cache_prefix_changes" and fix.cache:
        return _prefix_changes(fix, fix.cache, stage, detector)
    if fix.cache and fix.caching:
        describe = _not_used if fix.kind == "cache_not_used" else _expired
        words = describe(fix.cache, fix.caching, stage)
        is_inferred = fix.caching.extent != "none" and not any(t.has_text for t in fix.turns)
        return words._replace(evidence=words.evidence + _FROM_COUNTS * is_inferred)
    if fix.kind == "unused_tools":
        return _unused_tools(fix, stage)
    return _large_result(fix) if fix.kind == "large_tool_result" else _repeated(fix, stage)


def span_of_time(seconds: float) -> str:
    for unit, length in (("day", 86_400 * 2), ("hour", 3600), ("minute", 120)):
        if seconds >= length:
            size = {"day": 86_400, "hour": 3600, "minute": 60}[unit]
            return counted(round(seconds / size), unit)
    return counted(round(seconds), "second")


def usual_spot(turns: Sequence[Turn], detector: Detector) -> Spot | None:
    """Return the most common spot at which these prompts lose a prefix that they could have."""
    pairs = []
    for turn in turns:
        best = max(turn.overlaps, key=lambda overlap: overlap.stable, default=None)
        if best and best.stable > max(overlap.prefix for overlap in turn.overlaps):
            pairs.append((turn, best.other))
    pairs.sort(key=lambda pair: not all(map(_is_quotable, pair)))
    found = (
        masked_spot(turn, detector)
        if _looks_same(turn, other)
        else spot_between(turn, other, detector)
        for turn, other in pairs[:_PAIRS_TRIED]
    )
    spots = [spot for spot in found if spot]
    phrases = Counter(spot.phrase for spot in spots)
    return max(spots, key=lambda spot: (bool(spot.quoted), phrases[spot.phrase]), default=None)


def _is_quotable(turn: Turn) -> bool:
    texts = [
        part.text
        for part in turn.parts[: turn.opening]
        if part.text and part.kind in ("system", "user")
    ]
    return bool(texts) and all(text.kept is not None for text in texts)


def _looks_same(turn: Turn, other: Turn) -> bool:
    """Return whether the openings are alike up to a masked value, so that it may be the change."""
    for mine, theirs in zip(turn.parts[: turn.opening], other.parts, strict=False):
        if mine.key != theirs.key:
            return False
        if mine.text and mine.text.is_masked:
            return True
    return False


def _hits(turns: Sequence[Turn]) -> str:
    rate = sum(turn.read for turn in turns) / sum(turn.prompt for turn in turns)
    return f"{counted(len(turns), 'call')} read {rate:.0%} of their prompt tokens from the cache"


def _prefix_changes(fix: Fix, cache: StageCache, stage: str, detector: Detector) -> Words:
    spot = usual_spot(fix.turns, detector)
    remedy = "Move what changes to the end of the prompt, after the history, or leave it out."
    if spot is None:
        finding = f"The prompts of {stage} change early and miss the cache; a stable prefix"
        evidence = f"{_hits(fix.turns)}, though each follows a call with much the same prompt."
        evidence += _FROM_COUNTS * cache.hides_change
        remedy = f"Look for a timestamp, an id or a changing order of tools. {remedy}"
    else:
        cause = spot.phrase if spot.what or "of t" in spot.where else f"a change in {spot.where}"
        finding = f"{cause[0].upper()}{cause[1:]} makes {stage} miss the cache; a stable prefix"
        quoted = f": {spot.quoted}" if spot.quoted else ""
        evidence = f"{_hits(fix.turns)}. The prompts differ near token {spot.at_token:,}{quoted}."
        if spot.where.endswith("of tools") or spot.where.endswith("of the tools"):
            remedy = "Send the same tools in the same order in every call: sort them by name."
        elif spot.what == "a timestamp":
            remedy = "Move the timestamp to the end of the last message, or give only the date."
    if fix.caching:
        remedy += f" Then ask for the cache. {_marking(cache, fix.caching)}"
    elif cache.rules.on_request:
        remedy += " What changes must come after the block that has cache_control."
    return Words(finding, evidence, remedy, spot)


def _marking(cache: StageCache, caching: Caching) -> str:
    mark = 'Put "cache_control": {"type": "ephemeral"} on the last block that all runs share'
    if caching.extent == "all":
        mark += ", such as the system prompt, and on the last message of each call."
    else:
        mark += ", such as the system prompt, and on nothing after it."
    is_default = caching.lifetime == cache.rules.lifetimes[0]
    return mark if is_default else f"{mark} Set {caching.lifetime.setting}."


def _not_used(cache: StageCache, caching: Caching, stage: str) -> Words:
    turns, model = cache.turns, cache.turns[0].model
    reusable = [min(cache.reusable(t, caching.lifetime), t.prompt) for t in turns]
    share = sum(reusable) / sum(turn.prompt for turn in turns)
    asks = "never asks it to cache" if cache.recorded.extent == "none" else "caches only some of"
    return Words(
        f"{stage} sends {model} the same prefix again and again, and {asks} that; asking",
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
        f" {counted(len(fix.turns), 'prompt')} held results over the cap.",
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
