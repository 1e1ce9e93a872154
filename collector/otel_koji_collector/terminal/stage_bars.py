"""Where each stage of a stored run lies in time, from its envelope alone."""

from typing import NamedTuple

from otel_koji.store import RunRow

MAX_BARS = 40


class Bar(NamedTuple):
    name: str
    order: int
    status: str
    offset_ms: int  # from the start of the run
    duration_ms: int


def stage_bars(row: RunRow) -> list[Bar]:
    """The stages that ran, longest first; in a failed run, the stage that failed leads."""
    bars = [
        Bar(
            s.name,
            s.order,
            s.status,
            s.start_ms - row.started_ms,
            (s.end_ms or s.start_ms) - s.start_ms,
        )
        for s in row.read_stages()
        if s.start_ms is not None
    ]
    to_blame = "failed" if row.status == "failed" else None
    bars.sort(key=lambda bar: (bar.status != to_blame, -bar.duration_ms))
    return bars[:MAX_BARS]
