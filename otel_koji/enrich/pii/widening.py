"""Rewrite a Python pattern for a linear-time engine, so that it matches at least as much.

RE2 and Rust's `regex` have no look-around or back-references, and other ideas of `\\w` and `$`.
The widened pattern uses only what both read alike. It matches wherever the original does, and
perhaps elsewhere, so it can rule text out but never confirm a finding.

Patterns are parsed by `re._parser`, which is private to CPython. Where it is missing, every
function here gives the cautious answer, and the original patterns read all the text.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

try:
    from re import _compiler, _parser  # type: ignore[attr-defined]
except ImportError:
    _compiler = _parser = None

_ASCII = "".join(map(chr, range(128)))
# As a member of a character class, this stands for every character beyond ASCII. It includes "?",
# which replaces a lone surrogate when the text is encoded.
_BEYOND_ASCII = r"?\x{80}-\x{10ffff}"
_SINGLE = ("LITERAL", "NOT_LITERAL", "IN", "ANY", "CATEGORY")
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT", "POSSESSIVE_REPEAT")
_LOOKS = ("ASSERT", "ASSERT_NOT")
_ANYTHING = "(?s:.*?)"
# Each count multiplies the automaton's states, so larger ones are left open.
_LARGEST_COUNT = 20


def widened(pattern: re.Pattern[str]) -> str:
    """Return the widened pattern, or raise ValueError if there is none.

    It starts one character early and may end one late, so that it can tell `x123` from ` 123`.
    The text must therefore have a NUL added at each end.
    """
    if _parser is None:
        raise ValueError("this Python has no re._parser")
    items, flags = _parser.parse(pattern.pattern, pattern.flags), pattern.flags
    before = _neighbour(items[0], -1, flags) or "(?s:.)"
    try:
        return before + _sequence(items, flags, {}) + _neighbour(items[-1], 1, flags)
    except RecursionError as error:
        raise ValueError(error) from None


def can_see(pattern: re.Pattern[str], characters: str) -> bool:
    """Whether it could match or look at one of these ASCII characters, or tell a text's ends."""

    def sees(items: Any, flags: int) -> bool:
        for operator, argument in items:
            name = operator.name
            if name in _SINGLE:
                found = not _members(operator, argument, flags).isdisjoint(characters)
            elif name == "AT":
                found = argument.name != "AT_BOUNDARY"
            elif name == "GROUPREF":  # it repeats a group, which is checked on its own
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

    return _parser is None or sees(_parser.parse(pattern.pattern, pattern.flags), pattern.flags)


def matches_no_text(pattern: re.Pattern[str]) -> bool:
    """Whether every match of the pattern is known to be empty."""
    return _parser is not None and not _parser.parse(pattern.pattern, pattern.flags).getwidth()[1]


def _neighbour(item: Any, direction: int, flags: int) -> str:
    """The characters that `(?<![...])` or `(?![...])` allows there; "" for any other item."""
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
    """The characters that a one-character item matches. For ASCII, `re` itself is asked."""
    alone = _parser.SubPattern(_parser.State(), [(operator, argument)])
    members = set(_compiler.compile(alone, flags).findall(_ASCII))
    for kind, value in argument if operator.name == "IN" else [(operator, argument)]:
        members |= _beyond_ascii(kind.name, value, flags)
    return frozenset(members)


def _beyond_ascii(kind: str, value: Any, flags: int) -> set[str]:
    """The characters beyond ASCII that one part of a class may match.

    A letter stands for itself alone. If it stood for any, the Chinese for "phone" would match any
    two letters, and every figure in a non-Latin text would look like a phone number.
    """
    if kind == "CATEGORY":
        is_ascii = flags & re.ASCII and "NOT" not in value.name
    elif flags & re.IGNORECASE and not flags & re.ASCII:  # the Kelvin sign is a capital k
        is_ascii = False
    elif kind == "LITERAL" and not 0xD800 <= value <= 0xDFFF:
        return {chr(value)} if value >= 128 else set()
    else:
        is_ascii = kind == "RANGE" and value[1] < 128
    return set() if is_ascii else {_BEYOND_ASCII}


def _class(members: Iterable[str]) -> str:
    codes = (m if m == _BEYOND_ASCII else f"\\x{{{ord(m):x}}}" for m in sorted(members))
    return f"[{''.join(codes) or '?'}]"
