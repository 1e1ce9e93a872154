"""Clean values as they come in, and make them valid in strict JSON as they go out."""

import base64
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import msgspec

# The deepest nesting of an attribute value. Each level takes three protobuf messages, and protobuf
# parsers accept a depth of 100.
MAX_NESTING = 30
TOO_DEEP = "[nested too deeply]"

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_INT64 = range(-(2**63), 2**63)
_EXACT_IN_JSON = range(-(2**53), 2**53 + 1)


def clean_text(text: str) -> str:
    """Replace NUL and lone surrogates, which Postgres, protobuf or JSON would refuse."""
    if text.isascii() and "\0" not in text:
        return text
    return _UNSTORABLE.sub("\ufffd", text)


def clean_value(value: Any, depth: int = 0) -> Any:
    """Turn any Python value into one that OTLP can carry."""
    if isinstance(value, str):
        return clean_text(value if type(value) is str else str.__str__(value))
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int):
        return int(value) if int(value) in _INT64 else str(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    if depth >= MAX_NESTING:
        return TOO_DEEP
    if isinstance(value, Mapping):
        return {clean_text(str(k)): clean_value(v, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [clean_value(item, depth + 1) for item in value]
    return clean_text(str(value))


def json_safe(value: Any) -> Any:
    """Replace NaN, infinities, bytes and integers past 2^53 with text, for strict JSON."""
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, int) and value not in _EXACT_IN_JSON:
        return str(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value


def parse_json(text: Any) -> Any:
    """Read JSON held in an attribute as a cleaned value; None if it is not JSON."""
    if not isinstance(text, str):
        return text if isinstance(text, dict | list) else None
    try:
        return clean_value(json.loads(text))
    except (ValueError, RecursionError):
        return None


def parse_object(text: Any) -> dict[str, Any]:
    """Parse JSON like `parse_json`, but return an empty dict for anything except an object."""
    value = parse_json(text)
    return value if isinstance(value, dict) else {}


dump_json = msgspec.json.Encoder().encode


def json_text(value: Any) -> str:
    return dump_json(json_safe(value)).decode()
