"""Read the JSON that spans carry as text, also when it is cut short or sits inside other text."""

import re
from typing import Any

import msgspec

from otel_koji.spans.values import MAX_NESTING, clean_text, parse_json

_MAX_JSON = 1_000_000  # characters; longer text is not parsed, since it would slow ingest
_CLOSERS = {"{": "}", "[": "]"}
_LOOKS_LIKE_JSON = re.compile(r'(?:\[\s*)*(?:\{\s*)?"')
# A string and its closing quote, if it has one; or else a bracket or a comma.
_TOKEN = re.compile(r'"[^"\\]*(?:\\(?:u[0-9a-fA-F]{4}|[^u])[^"\\]*)*("?)|[][{},]')
# What a cut can leave after the last comma, if no string value has begun: keys and part of a word.
_NO_TEXT = re.compile(r'[\s{\[]*(?:"[^"]*(?:"[\s:{\[]*|$))*[\w.+-]*')
_MAX_MARKER = 40  # characters after a cut escape: room for a marker such as "...[truncated]"
_HAS_UNICODE_ESCAPE = re.compile(r"\\u[0-9a-fA-F]{4}")
_ESCAPES = re.compile(r'(?<!\\)(?:((?:\\+u[0-9a-fA-F]{4})+)|\\+([nrt"]))')
_SHORT_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", '"': '"'}


def parsed(text: str) -> Any:
    """Return the value of a JSON object, list or string, or None if the text is not one."""
    if not text.startswith(("{", "[", '"')) or len(text) > _MAX_JSON:
        return None
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return _parsed_so_far(text) if _LOOKS_LIKE_JSON.match(text) else None


def _parsed_so_far(text: str) -> Any:
    """Parse JSON that a length limit cut, by closing the string and brackets that are open."""
    closers = closers_at_comma = ending = ""
    end, comma = len(text), None
    for token in _TOKEN.finditer(text):
        if (first := token[0][0]) == '"':
            if not token[1]:
                end, ending = token.end(), '"'
                break
        elif first == ",":
            comma, closers_at_comma = token.start(), closers
        elif first in _CLOSERS:
            closers = _CLOSERS[first] + closers
            if len(closers) > MAX_NESTING:
                return None
        else:
            closers = closers[1:]
    if len(text) - end > _MAX_MARKER:
        return None
    value = parse_json(text[:end] + ending + closers)
    if value is None and comma and closers_at_comma and _NO_TEXT.fullmatch(text, comma + 1):
        return parse_json(text[:comma] + closers_at_comma)
    return value


def unescaped(text: str) -> str:
    """Replace JSON's escapes by their characters, in text that holds JSON or a piece of it."""
    if "\\" not in text or not (_LOOKS_LIKE_JSON.match(text) or _HAS_UNICODE_ESCAPE.search(text)):
        return text
    return _ESCAPES.sub(_characters, text)


def _characters(escapes: re.Match[str]) -> str:
    if escapes[2]:
        return _SHORT_ESCAPES[escapes[2]]
    units = bytes.fromhex(escapes[1].replace("\\", "").replace("u", ""))
    return clean_text(units.decode("utf-16-be", errors="replace"))
