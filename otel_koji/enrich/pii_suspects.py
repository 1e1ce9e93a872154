"""Where in a text each PII pattern could match.

A regular expression takes about 25 ns a character, for each pattern. These checks run at the
speed of `bytes.translate` and `find`, and leave the patterns only short windows to look at.
"""

import re
import string
from collections.abc import Iterator

Suspect = tuple[str, int, int]  # a pattern's name, and the window to search

_TOKEN = b"x" * 19  # the shortest secret, or IPv6 address without "::"
_LABEL_BEFORE_A_TOKEN = 40
_LONGEST_IBAN = 70
_LONGEST_IPV6 = 45
_LOOKAHEAD = 3  # what a pattern may need to see past its match, padding of base64 included


def _shapes(**groups: str) -> bytes:
    table = bytearray(b" " * 256)
    for shape, members in groups.items():
        for member in members:
            table[ord(member)] = ord(shape)
    return bytes(table)


_NUMBER_SHAPE = _shapes(d=string.digits, A=string.ascii_uppercase)
_TOKEN_SHAPE = _shapes(x=string.ascii_letters + string.digits + "_-:+~/.=")
_DOTTED = re.compile(rb"\.\d{1,4}\.\d")
_NUMBER_RUN = re.compile(rb"[+(\d][\d ().+-]{6,}")
_COLONS = re.compile(rb"::")
_IBAN_START = re.compile(rb"AAdd")


def suspects(text: str) -> Iterator[Suspect]:
    data, size = text.encode("ascii", "replace"), len(text)  # a byte a character
    if "@" in text:
        yield "email", 0, size
    if "%" in text and "%40" in text:
        yield "encoded_email", 0, size
    if "G" in text and "-----BEGIN" in text:
        yield "private_key", 0, size

    numbers = data.translate(_NUMBER_SHAPE, b" -()")
    if b"dddddddd" in numbers or "+" in text or _DOTTED.search(data):
        for run in _NUMBER_RUN.finditer(data):
            if len(run[0].translate(None, b" ().+-")) >= 8 or run[0].count(b".") >= 3:
                for name in ("card", "ssn", "phone", "ipv4"):
                    yield name, run.start(), run.end() + _LOOKAHEAD
    if _IBAN_START.search(numbers):
        found = _IBAN_START.finditer(data.translate(_NUMBER_SHAPE))
        yield from _around("iban", found, 0, _LONGEST_IBAN)

    tokens, end = data.translate(_TOKEN_SHAPE), 0
    while (start := tokens.find(_TOKEN, end)) >= 0:
        end = tokens.find(b" ", start) % (size + 1)  # not found is -1, so the end of the text
        yield "secret", start, end + _LOOKAHEAD
        yield "labelled_secret", max(start - _LABEL_BEFORE_A_TOKEN, 0), end
        if data.count(b":", start, end) >= 7:
            yield "ipv6", start, end + _LOOKAHEAD
    if _COLONS.search(data):
        yield from _around("ipv6", _COLONS.finditer(data), _LONGEST_IPV6, _LONGEST_IPV6)


def _around(name: str, hints: Iterator[re.Match[bytes]], before: int, after: int) -> list[Suspect]:
    """A window around each hint. Those that touch are joined, so no text is searched twice."""
    windows: list[Suspect] = []
    for hint in hints:
        start = max(hint.start() - before, 0)
        if windows and start <= windows[-1][2]:
            start = windows.pop()[1]
        windows.append((name, start, hint.end() + after))
    return windows
