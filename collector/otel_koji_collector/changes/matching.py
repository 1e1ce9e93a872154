"""Choose runs from two periods so that both sides hold the same hours of the day."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from otel_koji_collector.changes.history import HOUR_MS, History
from otel_koji_collector.changes.rhythm import Rhythm

_ENOUGH = 200  # matched runs; with fewer, half of all runs must match or the match is loosened
_MOST_TIMES = 4  # a small `after` is set against up to this many times as many runs

Item = TypeVar("Item")


def matched_refs(
    history: History, rhythm: Rhythm, before: Sequence[int], after: Sequence[int], size: int
) -> tuple[list[int], list[int]]:
    """Pick about `size` of each side's run numbers, and return the refs of those runs.

    Weekends go with weekends if the runs allow it, and else hours with hours, and else any.
    """
    slots: list[Callable[[int], Hashable]] = [
        lambda time: (time // HOUR_MS % 24, rhythm.is_weekend(time)),
        lambda time: time // HOUR_MS % 24,
    ]
    old, new = evenly(before, size), evenly(after, size)
    for slot_of in slots:
        earlier = defaultdict(list)
        for number in before:
            earlier[slot_of(history.times[number])].append(number)
        later = evenly([n for n in after if slot_of(history.times[n]) in earlier], size)
        wanted = Counter(slot_of(history.times[number]) for number in later)
        times = min(size // (len(later) or 1), _MOST_TIMES)
        found = [n for slot, count in wanted.items() for n in evenly(earlier[slot], count * times)]
        if min(len(found), len(later)) >= min(_ENOUGH, len(before) / 2, len(after) / 2):
            old, new = sorted(found), later
            break
    return [history.refs[n] for n in old], [history.refs[n] for n in new]


def evenly(items: Sequence[Item], count: int) -> list[Item]:
    """At most `count` items, spread over the whole sequence.

    The steps follow the golden ratio, since a fixed step could pick only one of two jobs that take
    turns.
    """
    if len(items) <= count:
        return list(items)
    chosen = sorted(range(len(items)), key=lambda number: number * 0.6180339887 % 1)[:count]
    return [items[number] for number in sorted(chosen)]
