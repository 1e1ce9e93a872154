"""The terms of the search index: words, split alike for both engines, and tags.

A tag is a term that no text can spell, and stands for a label, a stage or a kind of PII. So those
filters need no index of their own, and the engine intersects them with the words.
"""

import hashlib
import re
import unicodedata
from functools import lru_cache

import msgspec

from otel_koji.store.records.buckets import bin_of
from otel_koji.store.records.digests import unpack_places

TIME, COST = "t", "c"
LEVELS = 1024  # of a stage's time or cost, each 2% above the last
RAN = "cfro"  # the initials of a stage's statuses, and `o` for any other place that took time
_COARSE = 16  # levels that also share a tag, so that a range needs few
_UNITS = {TIME: 1, COST: 10**7}
_MAX_WORD = 200
MAX_PLACES = 2000  # of a run that get tags: Postgres refuses a document over a megabyte

# Scripts that are written without spaces. Each character is a word, and a phrase finds any stretch.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_WORD = re.compile(rf"(?=\w)[{_UNSPACED}]|[^\W_{_UNSPACED}]+")
_ASCII_WORD = re.compile(r"[a-z0-9]+")
_ACCENTS = re.compile("[\u0300-\u036f]")


def words_of(text: str) -> list[str]:
    """Letters and digits, without case or accents."""
    if text.isascii():
        return _ASCII_WORD.findall(text.lower())
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", text).casefold())
    return _WORD.findall(unicodedata.normalize("NFC", plain))


def shortened(word: str) -> str:
    """For Postgres, which refuses a long one."""
    return word[:_MAX_WORD]


@lru_cache(maxsize=4096)
def tag(*parts: str) -> str:
    return "§" + hashlib.blake2b(msgspec.json.encode(parts), digest_size=7).hexdigest()


def tags_of(
    tenant: str, app: str, agent_id: str | None, places: str, labels: str, pii: str, doubts: str
) -> str:
    """Of a run, from the columns of its row. Changing them takes a migration that reindexes."""
    tags = [_shared_tags(tenant, app, agent_id, labels, pii, doubts)]
    for place in unpack_places(places)[:MAX_PLACES]:
        stem = tag("stage", place.name)
        tags += [stem + status for status in place.statuses]
        if place.longest_ms is not None:
            if place.statuses in ("", "s"):
                tags.append(stem + "o")
            tags.append(_level_tags(stem, TIME, place.longest_ms))
        if place.cost_usd is not None:
            tags.append(_level_tags(stem, COST, place.cost_usd))
    return " ".join(tags)


@lru_cache(maxsize=4096)
def _shared_tags(
    tenant: str, app: str, agent_id: str | None, labels: str, pii: str, doubts: str
) -> str:
    tags = [tag("tenant", tenant), tag("app", app), tag("agent", agent_id or "")]
    tags += [tag("label", key, value) for key, value in msgspec.json.decode(labels).items()]
    for kind, listed in (("pii", pii), ("doubt", doubts)):
        if names := msgspec.json.decode(listed):
            tags += [tag(kind), *(tag(kind, name) for name in names)]
    return " ".join(tags)


def level_of(measure: str, amount: float) -> int:
    return min(bin_of(int(min(max(amount, 0), 1e15) * _UNITS[measure])), LEVELS - 1)


def _level_tags(stem: str, measure: str, amount: float) -> str:
    level = level_of(measure, amount)
    return f"{stem}{measure}{level} {stem}{measure}x{level // _COARSE}"


def tags_between(stage: str, measure: str, low: int, high: int) -> list[str]:
    """A run has one of these if the stage's level is from `low` to `high`."""
    stem, tags = tag("stage", stage) + measure, []
    while low <= high:
        is_whole = low % _COARSE == 0 and low + _COARSE - 1 <= high
        tags.append(f"{stem}x{low // _COARSE}" if is_whole else f"{stem}{low}")
        low += _COARSE if is_whole else 1
    return tags
