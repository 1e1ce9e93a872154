"""Read ids, times and attributes from the JSON that other tracing tools write."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from otel_koji.errors import BadInput
from otel_koji.spans.otlp_proto import id_fault
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Attributes
from otel_koji.spans.values import clean_text, clean_value, parse_json
from otel_koji.times import EPOCH

KINDS = {"INTERNAL": 1, "SERVER": 2, "CLIENT": 3, "PRODUCER": 4, "CONSUMER": 5}
STATUSES = {"OK": STATUS_OK, "ERROR": STATUS_ERROR}

_HEX = re.compile("[0-9a-fA-F]*")
# Jaeger and Zipkin write an array as JSON text. Many attributes really are JSON text, so only
# those that their conventions define as arrays are turned back.
_ARRAY_KEY = re.compile(
    r"gen_ai\.(response\.finish_reasons|request\.(stop_sequences|encoding_formats))"
    r"|koji\.(run\.(catalog|plan)|pii)|tag\.tags|langfuse\.trace\.tags|llm\.prompts"
    r"|ai\.(embeddings|values|prompt\.tools|settings\.stopSequences)|(.*\.)?embedding\.vector"
    r"|process\.command_args|host\.(ip|mac)|(http|rpc)\.(request|response)\.(header|metadata)\..*"
)


def checked(value: Any, shape: Any, name: str) -> Any:
    """Convert JSON to the type `shape`, or raise BadInput that says it is not a valid `name`."""
    try:
        try:
            return msgspec.convert(value, shape, strict=False)
        except UnicodeError:  # a lone surrogate in a key, or where a number belongs
            return msgspec.convert(clean_value(value), shape, strict=False)
    except msgspec.ValidationError as error:
        raise BadInput(f"not a valid {name}: {error}") from None


def hex_id(text: str | None, digits: int, tool: str) -> str:
    """Return an id as `digits` lowercase hex digits.

    Several tools leave out leading zeros, and some write the hyphens of a UUID.
    """
    text = (text or "").removeprefix("0x").replace("-", "")
    if len(text) > digits or not _HEX.fullmatch(text):
        raise BadInput(f"a {tool} id must be at most {digits} hex digits")
    return text.lower().zfill(digits)


def span_ids(trace_id: str, span_id: str, parent_id: str) -> tuple[str, str, str]:
    """Validate a span's three ids and return them. An all-zero parent id becomes ""."""
    if fault := id_fault(trace_id, span_id, parent_id):
        raise BadInput(fault)
    return trace_id, span_id, parent_id if parent_id.strip("0") else ""


def iso_time(timestamp: str | None) -> int:
    """Parse ISO 8601 into Unix nanoseconds. None gives 0, and a time with no offset is UTC."""
    if timestamp is None:
        return 0
    try:
        moment = datetime.fromisoformat(timestamp)
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH
        nanoseconds = since // timedelta(microseconds=1) * 1000
    except ValueError:
        nanoseconds = -1
    if not 0 <= nanoseconds < 2**64:
        raise BadInput("a time must be in ISO 8601, between 1970 and 2554")
    return nanoseconds


def microsecond_time(microseconds: int, tool: str) -> int:
    """Convert Unix microseconds to nanoseconds. Raises BadInput if the time is out of range."""
    if not 0 <= microseconds * 1000 < 2**64:
        raise BadInput(f"a {tool} time must be microseconds between 1970 and 2554")
    return microseconds * 1000


def attributes_of(attributes: Any) -> Attributes:
    """Return a JSON object or null as cleaned attributes. Other types raise BadInput."""
    if not isinstance(attributes, dict | None):
        raise BadInput("attributes must be a JSON object")
    return {clean_text(key): clean_value(value) for key, value in (attributes or {}).items()}


def restore_arrays(attributes: Attributes) -> Attributes:
    """Turn JSON text back into arrays, in place, for the attributes that are defined as arrays."""
    for key, value in attributes.items():
        if type(value) is str and value.startswith("[") and _ARRAY_KEY.fullmatch(key):
            items = parse_json(value)
            if items is not None and key.endswith("vector"):  # Go prints 1.0 as 1
                items = [float(item) if type(item) is int else item for item in items]
            attributes[key] = value if items is None else items
    return attributes


def take(tags: Attributes, key: str, known: Mapping[str, int] | None = None) -> str:
    """Remove and return a tag that stands for a field of the span.

    If the tag is missing, is not text, or is not among `known`, leave it and return "".
    """
    value = tags.get(key)
    if not isinstance(value, str) or (known is not None and value not in known):
        return ""
    del tags[key]
    return value


def take_scope(tags: Attributes) -> tuple[str, str]:
    """Remove and return the scope's name and version. Each has two possible tag names."""
    name, version = (
        max(take(tags, f"otel.scope.{part}"), take(tags, f"otel.library.{part}"), key=bool)
        for part in ("name", "version")
    )
    return name, version
