"""The tags of the search index, which stand beside a run's words.

A tag is a term that no text can spell, and stands for a label, a stage or a kind of PII. So those
filters need no index of their own, and the engine intersects them with the words.

A stage's time and cost are tagged by *level*: the number of the histogram bin that the figure falls
in. A range of figures is then a choice among a few tags.
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from otel_koji.store.records.digests import unpack_places
from otel_koji.store.records.sums import bin_of

TIME, COST = "t", "c"
LEVELS = 1024  # of a stage's time or cost, each 2% above the last
RAN = "cfro"  # the initials of a stage's statuses, and `o` for any other place that took time
_COARSE = 16  # levels that also share a tag, so that a range needs few
_UNITS = {TIME: 1, COST: 10**7}  # levels count milliseconds, or ten-millionths of a dollar
_MAX_WORD = 200  # characters; Postgres refuses a word of 2,047 bytes
MAX_PLACES = 2000  # of a run that get tags: Postgres refuses a document over a megabyte


def shortened(words: Sequence[str]) -> list[str]:
    """Cut each word to a length that Postgres accepts."""
    return [word[:_MAX_WORD] for word in words]


@lru_cache(maxsize=4096)
def tag(*parts: str) -> str:
    """Return the tag for a kind of fact and its values, such as `tag("label", key, value)`."""
    return "§" + hashlib.blake2b(msgspec.json.encode(parts), digest_size=7).hexdigest()


def tags_of(
    tenant: str, app: str, agent_id: str | None, places: str, labels: str, pii: str, doubts: str
) -> str:
    """Return a run's tags, from the columns of its row.

    A release that changes them must build the index again, in `search_index.upgrade`.
    """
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
    """Return the histogram bin of a time in milliseconds or a cost in dollars."""
    return min(bin_of(int(min(max(amount, 0), 1e15) * _UNITS[measure])), LEVELS - 1)


def _level_tags(stem: str, measure: str, amount: float) -> str:
    level = level_of(measure, amount)
    return f"{stem}{measure}{level} {stem}{measure}x{level // _COARSE}"


def tags_between(stage: str, measure: str, low: int, high: int) -> list[str]:
    """Return tags of which a run has one if the stage's level is from `low` to `high`."""
    stem, tags = tag("stage", stage) + measure, []
    while low <= high:
        is_whole = low % _COARSE == 0 and low + _COARSE - 1 <= high
        tags.append(f"{stem}x{low // _COARSE}" if is_whole else f"{stem}{low}")
        low += _COARSE if is_whole else 1
    return tags
