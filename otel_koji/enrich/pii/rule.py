"""What a built-in rule is, and the parts of patterns that several share.

Every repeat is bounded, or can start only once in a run of characters, so the time is linear in
the text. Neither a pattern nor its check may read across a `{`, where text is cut into pieces.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

Match = re.Match[str]
Extent = tuple[int, int] | None  # the start and end of a finding; None for a false match

# A number does not start or end inside a word, a decimal, a date, a UUID or a similar id.
NUMBER_START = r"(?<![\w+])(?<!\d[.-])(?<![0-9A-Fa-f]{8}-)(?<!-[0-9A-Fa-f]{4}-)"
NUMBER_END = r"(?!\.\d|-[A-Za-z]{0,12}\d)(?!\w)"
# What may stand between a label and its value: `phone: `, `"phone": ["`, `**Phone**`.
PUNCTUATION = r"[\s\"':=#.,*_>|(\[\uff1a-]"


def value_of(match: Match) -> Extent:
    return match.span("value" if "value" in match.re.groupindex else 0)


class Rule(NamedTuple):
    category: str
    pattern: str
    check: Callable[[Match], Extent] = value_of  # gives the part of a match to report, if any


def words(names: str) -> str:
    """A pattern for any of these words, in any case."""
    return f"(?i:{'|'.join(names.split())})"


def labelled(labels: str, fillers: str = "") -> str:
    """A pattern for a label, and the words that may stand between it and its value."""
    filler = words(f"numbers? num no nr is was {fillers}")
    return f"{words(labels)}(?:{PUNCTUATION}{{0,4}}{filler}){{0,5}}{PUNCTUATION}{{0,12}}"


def before(match: Match, start: int, length: int = 40) -> str:
    """Return the text before `start`, stopping where the cache could have cut it."""
    return match.string[max(start - length, 0) : start].rpartition("{")[2].lstrip('"')


def digits_of(value: str) -> str:
    return re.sub(r"[^0-9]", "", value)
