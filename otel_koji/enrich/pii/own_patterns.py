"""The user's own categories: checking their patterns, and searching with them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from otel_koji.enrich.pii.cache import CUT, Found
from otel_koji.enrich.pii.prefilter import PatternFilter
from otel_koji.enrich.pii.spelling import SPACES, Finding, as_written, readable, with_plain_spaces
from otel_koji.enrich.pii.widening import can_see, matches_no_text
from otel_koji.errors import BadInput

_CATEGORY_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
# In double quotes, JSON and TOML turn `\b`, `\f` and `\a` into these control characters.
_CONTROL_ESCAPES = {"\b": "b", "\f": "f", "\a": "a"}
_BLANKS = f" \t\r\n\0{SPACES}"
_PASTED_SPACE = re.compile(rf"(\[\^?\]?(?:\\.|[^]\\])*\]|\\[^{SPACES}])|\\?[{SPACES}]", re.DOTALL)


class OwnPatterns:
    def __init__(self, patterns: Mapping[str, Any]) -> None:
        self._categories = list(patterns)
        self._patterns = [_compiled(name, source) for name, source in patterns.items()]
        self.work_in_pieces = not any(can_see(pattern, CUT) for pattern in self._patterns)
        self._filter = PatternFilter(self._patterns) if patterns else None

    def search(self, texts: list[str]) -> Found:
        return {
            text: as_written(findings, text)
            for text in texts
            if (findings := self.matches(readable(text)))
        }

    def matches(self, text: str, *, filtered: bool = True) -> list[Finding]:
        """Match the text as it is, and again with its unusual spaces made plain."""
        findings = []
        for spelling in (text,) if text.isascii() else {text, with_plain_spaces(text)}:
            indexes: Iterable[int] = range(len(self._patterns))
            if filtered and self._filter:
                indexes = self._filter.possible(spelling)
            for index in indexes:
                found = self._patterns[index].finditer(spelling)
                findings += [
                    (*match.span(), self._categories[index]) for match in found if match[0]
                ]
        return findings


def _compiled(category: Any, source: Any) -> re.Pattern[str]:
    if not isinstance(category, str) or not _CATEGORY_NAME.fullmatch(category):
        raise BadInput(f"PII category {category!r} must be lower-case letters, digits and _")
    subject = f"PII pattern {category!r}"
    source = source_of(source)
    if not isinstance(source, str):
        raise BadInput(f"{subject} is not a regular expression: it must be text")
    for character, letter in _CONTROL_ESCAPES.items():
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
    """Remove the blanks that a paste or a multi-line string leaves at its ends."""
    if (rest := source.lstrip(_BLANKS))[:1] not in ("*", "+", "?", "{"):
        source = rest
    rest = source.rstrip(_BLANKS)
    return source if rest.endswith("\\") else rest


def source_of(pattern: Any) -> Any:
    """Return a compiled pattern as text, with its flags, so that a store can save it."""
    if not isinstance(pattern, re.Pattern) or not isinstance(pattern.pattern, str):
        return pattern
    letters = "".join(letter for letter in "aimsx" if pattern.flags & re.RegexFlag[letter.upper()])
    return f"(?{letters}){pattern.pattern}" if letters else pattern.pattern
