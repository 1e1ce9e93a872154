"""Let RE2 say where Python's patterns could match.

`re` takes some 20 ns a character for each pattern, and holds the GIL. RE2 takes 2 ns for all of
them at once and does not, but it has no look-around and other ideas of `\\w` and `$`. So each
pattern is widened into one that RE2 reads and that matches wherever the original does; `re`
then has the last word.
"""

import os
import re
import threading
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from re import _compiler, _parser  # type: ignore[attr-defined]
from typing import Any

_ASCII = "".join(map(chr, range(128)))
_BEYOND_ASCII = "?"  # what `encode` puts for any other character
_SINGLE = ("LITERAL", "NOT_LITERAL", "IN", "ANY", "CATEGORY")
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT", "POSSESSIVE_REPEAT")
_LOOKS = ("ASSERT", "ASSERT_NOT")
_ANYTHING = "(?s:.*?)"
# Each count multiplies the automaton's states, so larger ones are left open.
_LARGEST_COUNT = 20
_MOST_BYTES = 24 * 2**20  # a third is for the states of a search; tables of figures need them

# RE2 holds locks of its own while it works, which nobody would release in a forked child.
_IN_RE2 = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_IN_RE2.acquire, after_in_parent=_IN_RE2.release, after_in_child=_IN_RE2.release
    )


class Gate:
    def __init__(self, patterns: Iterable[re.Pattern[str]]) -> None:
        """Raises ValueError if RE2 cannot take them."""
        try:
            source = "|".join(map(_widened, patterns))
        except RecursionError as error:
            raise ValueError(error) from None
        with _IN_RE2:
            import re2  # type: ignore[import-untyped]

            options = re2.Options()
            options.encoding, options.log_errors = re2.Options.Encoding.LATIN1, False
            options.max_mem = _MOST_BYTES
            try:
                self._compiled = re2.compile(source.encode(), options)
            except re2.error as error:
                raise ValueError(error) from None

    def suspects(self, texts: Sequence[str]) -> Iterator[tuple[int, Iterator[tuple[int, int]]]]:
        """For each text that could match, its index and the stretches that could.

        Every match starts where some stretch does. A reader may leave stretches unread.
        """
        # In one pass, since a call costs as much as a thousand characters.
        data = "\0".join(["", *texts, ""]).encode("ascii", "replace")
        borders = [0, *accumulate(len(text) + 1 for text in texts)]
        hit = self._search(data, 0)

        def stretches(border: int, next_border: int) -> Iterator[tuple[int, int]]:
            nonlocal hit
            while hit and (start := hit.start()) < next_border:
                yield start - border, hit.end() - border
                hit = self._search(data, start + 1)

        while hit and (index := bisect_right(borders, hit.start()) - 1) < len(texts):
            yield index, stretches(borders[index], borders[index + 1])
            if hit and hit.start() < borders[index + 1]:
                hit = self._search(data, borders[index + 1])

    def _search(self, data: bytes, start: int) -> Any:
        with _IN_RE2:
            return self._compiled.search(data, start)


def can_see(pattern: re.Pattern[str], characters: str) -> bool:
    """Whether it could match or look at one of these ASCII characters, or tell a text's ends."""

    def sees(items: Any, flags: int) -> bool:
        for operator, argument in items:
            name = operator.name
            if name in _SINGLE:
                found = not _members(operator, argument, flags).isdisjoint(characters)
            elif name == "AT":
                found = argument.name != "AT_BOUNDARY"
            elif name == "GROUPREF":  # it repeats a group, which is asked itself
                found = False
            elif name == "SUBPATTERN":
                found = sees(argument[3], _flags_within(argument, flags))
            elif name == "BRANCH":
                found = any(sees(branch, flags) for branch in argument[1])
            else:
                found = name not in _REPEATS + _LOOKS or sees(argument[-1], flags)
            if found:
                return True
        return False

    return sees(_parser.parse(pattern.pattern, pattern.flags), pattern.flags)


def matches_no_text(pattern: re.Pattern[str]) -> bool:
    return not _parser.parse(pattern.pattern, pattern.flags).getwidth()[1]


def _widened(pattern: re.Pattern[str]) -> str:
    """It starts one character early, so that it can tell `x123` from ` 123`."""
    items, flags = _parser.parse(pattern.pattern, pattern.flags), pattern.flags
    groups: dict[int, str] = {}
    before = _neighbour(items[0], -1, flags) or "(?s:.)"
    return before + _sequence(items, flags, groups) + _neighbour(items[-1], 1, flags)


def _neighbour(item: Any, direction: int, flags: int) -> str:
    """The character that `(?<![...])` or `(?![...])` allows there; "" for any other item."""
    operator, argument = item
    if operator.name == "ASSERT_NOT" and argument[0] == direction and len(argument[1]) == 1:
        operator, argument = argument[1][0]
        if operator.name in _SINGLE:
            return _class({*_ASCII} - _members(operator, argument, flags) | {_BEYOND_ASCII, "\0"})
    return ""


def _sequence(items: Any, flags: int, groups: dict[int, str]) -> str:
    return "".join(_item(operator, argument, flags, groups) for operator, argument in items)


def _item(operator: Any, argument: Any, flags: int, groups: dict[int, str]) -> str:
    name = operator.name
    if name in _SINGLE:
        return _class(_members(operator, argument, flags))
    if name == "AT" or name in _LOOKS:
        return ""
    if name == "BRANCH":
        return f"(?:{'|'.join(_sequence(branch, flags, groups) for branch in argument[1])})"
    if name == "SUBPATTERN":
        groups[argument[0]] = _sequence(argument[3], _flags_within(argument, flags), groups)
        return groups[argument[0]]
    if name == "GROUPREF" and not flags & re.IGNORECASE:
        return groups.get(argument, _ANYTHING)
    if name in _REPEATS:
        least, most, repeated = argument
        counts = f"{min(least, _LARGEST_COUNT)},{most if most <= _LARGEST_COUNT else ''}"
        return f"(?:{_sequence(repeated, flags, groups)}){{{counts}}}?"
    return _sequence(argument, flags, groups) if name == "ATOMIC_GROUP" else _ANYTHING


def _flags_within(group: Any, flags: int) -> int:
    return int(_compiler._combine_flags(flags, group[1], group[2]))


def _members(operator: Any, argument: Any, flags: int) -> frozenset[str]:
    return _matched_by(operator, tuple(argument) if operator.name == "IN" else argument, flags)


@lru_cache(maxsize=512)
def _matched_by(operator: Any, argument: Any, flags: int) -> frozenset[str]:
    """The characters that an item of one character matches, as `re` itself tells."""
    alone = _parser.SubPattern(_parser.State(), [(operator, argument)])
    members = frozenset(_compiler.compile(alone, flags).findall(_ASCII))
    parts = argument if operator.name == "IN" else [(operator, argument)]
    stays_in_ascii = all(_is_ascii(kind.name, value, flags) for kind, value in parts)
    return members if stays_in_ascii else members | {_BEYOND_ASCII}


def _is_ascii(kind: str, value: Any, flags: int) -> bool:
    if kind == "CATEGORY":
        return bool(flags & re.ASCII) and "NOT" not in value.name
    if flags & re.IGNORECASE and not flags & re.ASCII:  # the Kelvin sign is a capital k
        return False
    return (kind == "LITERAL" and value < 128) or (kind == "RANGE" and value[1] < 128)


def _class(members: Iterable[str]) -> str:
    codes = "".join(f"\\x{ord(member):02x}" for member in sorted(members))
    return f"[{codes or _BEYOND_ASCII}]"
