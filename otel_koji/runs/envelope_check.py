"""Koji's envelope as a type, to check those that any producer wrote."""

from datetime import datetime
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from otel_koji.errors import BadInput
from otel_koji.runs.model import RunStatus, StageStatus
from otel_koji.spans.values import clean_value

VERSION = 1

_Moment = Annotated[datetime, Meta(tz=True)]
_Count = Annotated[int, Meta(ge=0, le=2**53)]
_YEARS = range(1970, 2554)  # what a span's 64 bits of nanoseconds can hold


class _Stage(Struct):
    stage_name: Annotated[str, Meta(min_length=1, max_length=256)]
    stage_order: Annotated[int, Meta(ge=1, lt=2**31)]
    status: StageStatus
    started_at: _Moment | None
    completed_at: _Moment | None
    duration_ms: _Count | None
    summary_json: dict[str, Any]
    error_message: str | None


class _Trace(Struct):
    trace_id: Annotated[str, Meta(pattern=r"^trc_([0-9a-f]{8}|[0-9a-f]{16})\Z")]
    status: RunStatus
    started_at: _Moment
    completed_at: _Moment | None
    duration_ms: _Count | None
    stages: list[_Stage]


class _Line(Struct):
    trace: _Trace
    error: str | None = None
    revision: _Count = 0
    incomplete: bool = False
    latency_ms: Annotated[int, Meta(ge=0, le=10**12)] | None = None
    interrupted: bool = False
    cancelled: bool = False
    withdrawn: bool = False
    doubts: list[str] = []


def check_envelope(value: Any) -> dict[str, Any]:
    """Return the checked envelope as a line, without the other fields of a response."""
    if not isinstance(value, dict):
        raise BadInput("an envelope must be a JSON object")
    line = value if "trace" in value else {"trace": value}
    kept = ("trace", "otel_trace_id", *_Line.__struct_fields__[1:])
    cleaned: dict[str, Any] = clean_value({key: line[key] for key in kept if key in line})
    version = cleaned["trace"].get("version") if isinstance(cleaned["trace"], dict) else None
    if version != VERSION or isinstance(version, bool):
        raise BadInput(f"envelope version {version!r:.40} is unknown; only {VERSION} can be read")
    _make_whole(cleaned)
    try:
        trace = msgspec.convert(cleaned, _Line).trace
    except msgspec.ValidationError as error:
        raise BadInput(f"not a valid envelope: {error}") from None
    parts: list[_Trace | _Stage] = [trace, *trace.stages]
    for part in parts:
        start, end = part.started_at, part.completed_at
        if any(t and (t.year not in _YEARS or t.timestamp() < 0) for t in (start, end)):
            raise BadInput("not a valid envelope: a time is before 1970 or after 2553")
        if start and end and end < start:
            raise BadInput("not a valid envelope: completed_at is before started_at")
    return cleaned


def _make_whole(line: dict[str, Any]) -> None:
    """Turn whole floats into integers, since some producers write 12 as 12.0."""
    stages = line["trace"].get("stages")
    for part in (line, line["trace"], *(stages if isinstance(stages, list) else ())):
        for key in ("version", "revision", "stage_order", "duration_ms", "latency_ms"):
            value = part.get(key) if isinstance(part, dict) else None
            if isinstance(value, float) and value.is_integer():
                part[key] = int(value)
