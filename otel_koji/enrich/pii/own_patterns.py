"""The user's own categories: checking their patterns, and searching with them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from otel_koji.enrich.pii.gate import Gate, can_see, matches_no_text
from otel_koji.enrich.pii.memory import CUT, Found
from otel_koji.enrich.pii.spelling import SPACES, Finding, as_written, readable, with_plain_spaces
from otel_koji.errors import BadInput

_CATEGORY_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
# In double quotes, JSON and TOML read these before the regular expression can.
_SWALLOWED = {"\b": "b", "\f": "f", "\a": "a"}
_BLANKS = f" \t\r\n\0{SPACES}"
_PASTED_SPACE = re.compile(rf"(\[\^?\]?(?:\\.|[^]\\])*\]|\\[^{SPACES}])|\\?[{SPACES}]", re.DOTALL)


class OwnPatterns:
    def __init__(self, patterns: Mapping[str, Any]) -> None:
        self._patterns = {name: _compiled(name, source) for name, source in patterns.items()}
        self.work_in_pieces = not any(can_see(p, CUT) for p in self._patterns.values())
        self._gate = None
        if patterns:
            with suppress(ValueError):  # too large for RE2, so `re` reads all the text
                self._gate = Gate(self._patterns.values())

    def search(self, texts: list[str]) -> Found:
        read = list(map(readable, texts))
        suspects: Iterable[int] = range(len(texts))
        if self._gate:
            # The gate reads an unusual space as "?", and a pattern may take it for a plain one.
            spaced = {i: with_plain_spaces(t) for i, t in enumerate(read) if not t.isascii()}
            spaced = {index: text for index, text in spaced.items() if text != read[index]}
            owners = [*suspects, *spaced]
            suspects = {owners[i] for i, _ in self._gate.suspects([*read, *spaced.values()])}
        return {
            texts[index]: as_written(findings, texts[index])
            for index in suspects
            if (findings := self.matches(read[index]))
        }

    def matches(self, text: str) -> list[Finding]:
        return [
            (*match.span(), category)
            for spelling in dict.fromkeys((text, with_plain_spaces(text)))
            for category, pattern in self._patterns.items()
            for match in pattern.finditer(spelling)
            if match[0]
        ]


def _compiled(category: Any, source: Any) -> re.Pattern[str]:
    if not isinstance(category, str) or not _CATEGORY_NAME.fullmatch(category):
        raise BadInput(f"PII category {category!r} must be lower-case letters, digits and _")
    subject = f"PII pattern {category!r}"
    source = source_of(source)
    if not isinstance(source, str):
        raise BadInput(f"{subject} is not a regular expression: it must be text")
    for character, letter in _SWALLOWED.items():
        if character in source:
            raise BadInput(
                f"{subject} has the control character that \\{letter} means in double quotes; "
                f"write \\\\{letter}, or use single quotes in TOML and a raw string in Python"
            )
    # Text is searched with its accents joined, and a pasted no-break space stands for any space.
    source = unicodedata.normalize("NFC", _trimmed(source))
    source = _PASTED_SPACE.sub(lambda match: match[1] or r"\x20", source)
    try:
        pattern = re.compile(source)
    except (re.error, RecursionError, OverflowError) as error:
        raise BadInput(f"{subject} is not a regular expression: {error}") from None
    if matches_no_text(pattern):
        raise BadInput(f"{subject} is empty, or takes in no character, so it would find nothing")
    return pattern


def _trimmed(source: str) -> str:
    """Without the blanks that a paste or a multi-line string leaves at its ends."""
    if (rest := source.lstrip(_BLANKS))[:1] not in ("*", "+", "?", "{"):
        source = rest
    rest = source.rstrip(_BLANKS)
    return source if rest.endswith("\\") else rest


def source_of(pattern: Any) -> Any:
    """A compiled pattern as text, flags and all, so that a store can save it."""
    if not isinstance(pattern, re.Pattern) or not isinstance(pattern.pattern, str):
        return pattern
    letters = "".join(letter for letter in "aimsx" if pattern.flags & re.RegexFlag[letter.upper()])
    return f"(?{letters}){pattern.pattern}" if letters else pattern.pattern
