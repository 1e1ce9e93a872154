"""Find the unit of a count from the words of its name, so that any spelling is read."""

import ast
import re
from functools import lru_cache
from typing import Any

from otel_koji.dialects.facts import MAX_COUNT, Counts
from otel_koji.spans.values import clean_value, parse_json

INPUT = "input_tokens"
OUTPUT = "output_tokens"
TOTAL = "total_tokens"
CACHE_READ = "cache_read_tokens"
CACHE_WRITE = "cache_write_tokens"
REASONING = "output_reasoning_tokens"
TOOL_INPUT = "input_tool_tokens"
SEARCHES = "web_searches"
UNKNOWN = "unknown"  # it looks like usage, and has a word that is not understood
TIERS = ("priority", "flex", "batch")

_WORD = re.compile(r"\d+[a-z]?(?![a-z])|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MEANINGS = {
    "": "token tokens tok toks count counts detail details usage num number ephemeral content"
    " server use used consumed billed units metadata read hit total requests",
    "input": "input inputs prompt request in sent",
    "output": "output outputs completion candidates response generated out received",
    "cache": "cache cached",
    "write": "write written creation created",
    "reasoning": "reasoning thinking thoughts thought",
    "search": "web search searches queries",
    # Words of limits, rates and times, and of parts of a count that no price depends on.
    "ignore": "max min limit budget remaining per time duration latency ms first threshold size"
    " estimated estimate context window ratio rate percent cost price prediction miss no non"
    " uncached id ids length chunk chunks fetch ttl expires expiry index step steps ticks",
}
_MEANING = {word: meaning for meaning, words in _MEANINGS.items() for word in words.split()}
_MODALITIES = ("text", "audio", "image", "video")
_LIFETIMES = ("5m", "1h")
_NOT_TOKENS = {
    "search": SEARCHES,
    "seconds": "audio_seconds",
    "characters": "input_characters",
    "pages": "input_document_pages",
}
_UNDERSTOOD = frozenset(
    {*_MEANINGS, *_MODALITIES, *_LIFETIMES, *TIERS, *_NOT_TOKENS, "tool", "citation", "processed"}
)
_MAX_NAME = 200
_MAX_LITERAL = 2**18
_MAX_DEPTH = 4


def words_of(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


@lru_cache(maxsize=2048)
def unit_of(name: str) -> str | None:
    """Return the unit or tier that a name without its prefix means, or `UNKNOWN`.

    Return None for a name that is not about usage.
    """
    words = words_of(name)
    meant = {_MEANING.get(word, word) for word in words}
    if "ignore" in meant or not words:
        return None
    if not meant <= _UNDERSTOOD:
        return UNKNOWN
    if other := next((unit for word, unit in _NOT_TOKENS.items() if word in meant), None):
        return other
    modality = next((f"{word}_" for word in _MODALITIES if word in meant), "")
    if lifetime := next((word for word in _LIFETIMES if word in meant), None):
        return f"cache_{modality}write_{lifetime}_tokens"
    if "cache" in meant:
        return f"cache_{modality}{'write' if 'write' in meant else 'read'}_tokens"
    for share in ("reasoning", "citation"):
        if share in meant:
            return f"output_{modality}{share}_tokens"
    if tier := next((word for word in TIERS if word in meant), None):
        return tier
    if "tool" in meant:
        return f"input_{modality}tool_tokens" if "input" in meant else None
    sides = meant & {"input", "output"}
    if len(sides) == 1:
        return f"{sides.pop()}_{modality}tokens"
    if modality or sides or "write" in meant:
        return UNKNOWN
    return TOTAL if {"total", "tokens", "token"}.intersection(words) else None


def plausible(value: Any) -> float | None:
    """Return a number, or text that spells one, unless it is negative, NaN or absurdly large."""
    if type(value) is str:
        try:
            value = float(value)
        except ValueError:
            return None
    return value if type(value) in (int, float) and 0 <= value <= MAX_COUNT else None


def parse_structure(value: Any) -> Any:
    """Parse JSON, or a list or dictionary as Python prints it. Return None if it is neither."""
    parsed = parse_json(value)
    if parsed is None and type(value) is str and value[:1] in "{[" and len(value) < _MAX_LITERAL:
        try:
            return clean_value(ast.literal_eval(value))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return None
    return parsed


def counts_in(usage: dict[str, Any], prefix: str = "", depth: int = 0) -> Counts:
    """Return the counts of a usage object of any provider. Outer counts win over nested ones."""
    counts: Counts = {}
    inner: Counts = {}
    for key, value in usage.items():
        if value is None or len(name := prefix + key) > _MAX_NAME:
            continue
        if type(value) is dict:
            if depth < _MAX_DEPTH:
                inner |= counts_in(value, f"{name}.", depth + 1)
        elif type(value) is list:
            for item in value[:16] if depth < _MAX_DEPTH else ():
                # Gemini lists its counts by modality, and Bedrock its cache writes by lifetime.
                if type(item) is dict and (share := item.get("modality") or item.get("ttl")):
                    inner |= counts_in(item, f"{name}.{share}.", depth + 1)
        elif (number := plausible(value)) is not None and (unit := unit_of(name)):
            counts[unit] = max(number, counts.get(unit, 0))
    return inner | counts if inner else counts
