"""Text as a reader sees it: JSON escapes read, and accents joined to their letters.

No step here runs Python code for each character, or escaped Russian or Chinese would be read a
hundred times slower than English.
"""

import codecs
import re
import unicodedata
from bisect import bisect_left, bisect_right
from contextlib import suppress
from functools import partial
from itertools import accumulate

Finding = tuple[int, int, str]  # start, end, category

_RARE_ESCAPES = {"\\t": "\t", "\\r": "\r", "\\b": "\b", "\\f": "\f", "\\/": "/"}
_ESCAPED = r'(?:u[0-9a-fA-F]{4}|["ntrbf/])'
# JSON inside JSON, such as a tool call's arguments in a response, multiplies the backslashes.
_ESCAPE = re.compile(rf"\\\\{{0,7}}+{_ESCAPED}")
_MULTIPLIED_BACKSLASH = re.compile(rf"\\\\\\{{0,6}}+(?={_ESCAPED})")
_LITERAL_BACKSLASH = re.compile(r"\\(?!u[0-9a-fA-F]{4})")
_CODEC = codecs.lookup("raw_unicode_escape").name  # loaded now, where no fork can interrupt it
# Accents, kana's voicing marks, and Hangul's vowels and finals: what macOS and PDFs split off.
_MARK = re.compile("[\u0300-\u036f\u0653-\u0655\u1160-\u11ff\u3099\u309a]")
_DECOMPOSED = re.compile(f"(?s)(.{_MARK.pattern}{{1,8}})")
_compose = partial(unicodedata.normalize, "NFC")

SPACES = "\xa0\u2007\u2009\u202f"  # pages and PDFs group digits with these
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212"


def readable(text: str) -> str:
    """Return the text with its escapes read and its accents joined."""
    text = _unescaped(text)
    if not _has_marks(text):
        return text
    parts = _DECOMPOSED.split(text)
    parts[1::2] = map(_compose, parts[1::2])
    return "".join(parts)


def with_plain_spaces(text: str) -> str:
    for space in SPACES:
        text = text.replace(space, " ")
    return text


def with_plain_separators(text: str) -> str:
    if text.isascii():
        return text
    for dash in _DASHES:
        text = text.replace(dash, "-")
    return with_plain_spaces(text)


def as_written(findings: list[Finding], text: str) -> list[Finding]:
    """Move findings in `readable(text)` to their positions in `text`."""
    if _has_marks(unescaped := _unescaped(text)):
        findings = _before_composing(findings, unescaped)
    return _before_unescaping(findings, text) if len(unescaped) < len(text) else findings


def _has_marks(text: str) -> bool:
    return not text.isascii() and bool(_MARK.search(text))


def _unescaped(text: str) -> str:
    """Replace each match of `_ESCAPE` with the one character that it stands for."""
    if "\\" not in text:
        return text
    if "\\\\" in text:
        text = _MULTIPLIED_BACKSLASH.sub(r"\\", text)
    text = text.replace('\\"', '"')
    text = text.replace("\\n", "\n") if "\\" in text else text
    if "\\" not in text:
        return text
    # A codec reads `\uXXXX`. Most often no other backslash is left.
    if text.count("\\") == text.count("\\u"):
        with suppress(UnicodeDecodeError):
            return text.encode(_CODEC).decode(_CODEC)
    for escape, character in _RARE_ESCAPES.items():
        text = text.replace(escape, character)
    # A backslash that begins no escape must be written as one, to pass through the codec.
    return _LITERAL_BACKSLASH.sub(r"\\u005c", text).encode(_CODEC).decode(_CODEC)


def _before_unescaping(findings: list[Finding], text: str) -> list[Finding]:
    """Move findings in `_unescaped(text)` to their positions in `text`."""
    moved, read, written = {}, 0, 0
    for position in sorted({position for finding in findings for position in finding[:2]}):
        while read < position:
            end = written + position - read  # never too far, since reading only shortens a text
            backslash = text.rfind("\\", written, end)
            if backslash >= 0 and (escape := _ESCAPE.match(text, backslash)):
                end = max(end, escape.end())
            read, written = read + len(_unescaped(text[written:end])), end
        moved[position] = written
    return [(moved[start], moved[end], name) for start, end, name in findings]


def _before_composing(findings: list[Finding], text: str) -> list[Finding]:
    """Move findings in the text with its accents joined to their positions in `text`."""
    parts = _DECOMPOSED.split(text)
    written = [0, *accumulate(map(len, parts))]
    parts[1::2] = map(_compose, parts[1::2])
    read = [0, *accumulate(map(len, parts))]
    moved = []
    for start, end, name in findings:
        first, last = bisect_right(read, start) - 1, bisect_left(read, end)
        moved.append((start + written[first] - read[first], end + written[last] - read[last], name))
    return moved
