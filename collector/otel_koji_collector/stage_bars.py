"""Where each stage of a stored run lies in time, from its envelope alone."""

from typing import NamedTuple

import msgspec
from msgspec import Struct

from otel_koji.store import RunRow
from otel_koji.times import parse_timestamp

MAX_BARS = 40


class Bar(NamedTuple):
    name: str
    order: int
    status: str
    offset_ms: int  # from the start of the run
    duration_ms: int


class _Stage(Struct, gc=False):
    stage_name: str
    stage_order: int
    status: str
    started_at: str | None
    duration_ms: int | None


class _Trace(Struct, gc=False):
    stages: list[_Stage]


_decode = msgspec.json.Decoder(_Trace).decode


def stage_bars(row: RunRow) -> list[Bar]:
    """The stages that ran, longest first; in a failed run, the stage that failed leads."""
    ran = [stage for stage in _decode(row.envelope).stages if stage.started_at]
    to_blame = "failed" if row.status == "failed" else None
    ran.sort(key=lambda stage: (stage.status != to_blame, -(stage.duration_ms or 0)))
    return [
        Bar(
            stage.stage_name,
            stage.stage_order,
            stage.status,
            parse_timestamp(stage.started_at or "") - row.started_ms,
            stage.duration_ms or 0,
        )
        for stage in ran[:MAX_BARS]
    ]
