"""What a built-in rule is, and the parts of patterns that several share.

Every repeat is bounded, or can start only once in a run of characters, so the time is linear in
the text. Neither a pattern nor its check may read across a `{`, where text is cut into pieces.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

Match = re.Match[str]
Place = tuple[int, int] | None

# Not inside a word, a decimal, a date, a UUID or another id of several parts.
NUMBER_START = r"(?<![\w+])(?<!\d[.-])(?<![0-9A-Fa-f]{8}-)(?<!-[0-9A-Fa-f]{4}-)"
NUMBER_END = r"(?!\.\d|-[A-Za-z]{0,12}\d)(?!\w)"
# Between a label and its value: `phone: `, `"phone": ["`, `<phone>`, `**Phone no.**`.
PUNCTUATION = r"[\s\"':=#.,*_>|(\[\uff1a-]"


def value_of(match: Match) -> Place:
    return match.span("value" if "value" in match.re.groupindex else 0)


class Rule(NamedTuple):
    category: str
    pattern: str
    check: Callable[[Match], Place] = value_of  # the part of a match that is real


def words(names: str) -> str:
    """A pattern for any of these words, in any case."""
    return f"(?i:{'|'.join(names.split())})"


def labelled(labels: str, fillers: str = "") -> str:
    """A label, and the words that may stand between it and its value."""
    filler = words(f"numbers? num no nr is was {fillers}")
    return f"{words(labels)}(?:{PUNCTUATION}{{0,4}}{filler}){{0,5}}{PUNCTUATION}{{0,12}}"


def before(match: Match, start: int, length: int = 40) -> str:
    """The text that leads up to `start`, as far back as a piece could begin."""
    return match.string[max(start - length, 0) : start].rpartition("{")[2].lstrip('"')


def digits_of(value: str) -> str:
    return re.sub(r"[^0-9]", "", value)
