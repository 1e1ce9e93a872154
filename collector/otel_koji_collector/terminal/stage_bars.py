"""The position of each stage of a stored run on a timeline, computed without reading its spans."""

from typing import NamedTuple

from otel_koji.store import RunRow

MAX_BARS = 40


class Bar(NamedTuple):
    """One stage on a run's timeline."""

    name: str
    order: int
    status: str
    offset_ms: int  # from the start of the run
    duration_ms: int


def stage_bars(row: RunRow) -> list[Bar]:
    """Return the stages that ran, longest first. In a failed run, failed stages come first."""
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
    first_status = "failed" if row.status == "failed" else None
    bars.sort(key=lambda bar: (bar.status != first_status, -bar.duration_ms))
    return bars[:MAX_BARS]
