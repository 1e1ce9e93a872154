"""Text as a reader sees it: JSON escapes read, and accents joined to their letters."""

import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

Finding = tuple[int, int, str]  # start, end, category

_SHORT_ESCAPES = dict(zip('"ntrbf/', '"\n\t\r\b\f/', strict=True))
# JSON inside JSON, such as a tool call's arguments in a response, multiplies the backslashes.
_BACKSLASHES = r"\\\\{0,7}+"
_ESCAPE = re.compile(_BACKSLASHES + r'(?:u[0-9a-fA-F]{4}|["ntrbf/])')
# Whole words of `\uXXXX` at once, or Chinese and Russian would cost a call for each letter.
_ESCAPES = re.compile(_BACKSLASHES + r'(?:u[0-9a-fA-F]{4}(?:\\u[0-9a-fA-F]{4})*+|["ntrbf/])')
# Accents, kana's voicing marks, and Hangul's vowels and finals: what macOS and PDFs split off.
_DECOMPOSED = re.compile("(?s).[\u0300-\u036f\u0653-\u0655\u1160-\u11ff\u3099\u309a]{1,8}")

SPACES = "\xa0\u2007\u2009\u202f"  # pages and PDFs group digits with these
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212"


def readable(text: str) -> str:
    if "\\" in text:
        text = _unescaped(text)
    if text.isascii() or unicodedata.is_normalized("NFC", text):
        return text
    return _DECOMPOSED.sub(_composed, text)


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
    """Move findings in `readable(text)` to their places in `text`."""
    unescaped = _unescaped(text) if "\\" in text else text
    if not unicodedata.is_normalized("NFC", unescaped):
        letters = ((m.span(), len(_composed(m))) for m in _DECOMPOSED.finditer(unescaped))
        findings = _moved(findings, letters)
    if len(unescaped) < len(text):
        findings = _moved(findings, ((escape.span(), 1) for escape in _ESCAPE.finditer(text)))
    return findings


def _unescaped(text: str) -> str:
    if "\\\\" not in text:  # the two commonest, with no call for each
        text = text.replace('\\"', '"')
        text = text.replace("\\n", "\n") if "\\" in text else text
    return _ESCAPES.sub(_read_escapes, text) if "\\" in text else text


def _read_escapes(match: re.Match[str]) -> str:
    letters = match[0].lstrip("\\")
    return _SHORT_ESCAPES.get(letters) or f"\\{letters}".encode().decode("unicode_escape")


def _composed(match: re.Match[str]) -> str:
    return unicodedata.normalize("NFC", match[0])


def _moved(findings: list[Finding], units: Iterable[tuple[tuple[int, int], int]]) -> list[Finding]:
    """Each unit is a stretch of the written text, and the length that it was read as."""
    last = max(end for _, end, _ in findings)
    starts: list[int] = []
    ends: list[int] = []
    shifts = [0]  # what the first n units lost in length
    for (start, end), length in units:
        if start - shifts[-1] >= last:
            break
        starts.append(start - shifts[-1])
        ends.append(starts[-1] + length)
        shifts.append(shifts[-1] + end - start - length)
    return [
        (start + shifts[bisect_right(ends, start)], end + shifts[bisect_left(starts, end)], name)
        for start, end, name in findings
    ]
