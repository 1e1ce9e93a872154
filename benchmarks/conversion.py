"""`otel-koji convert` on large files."""

from collections.abc import Iterator

from benchmarks import convert
from benchmarks.report import Cell, at_most, progress, table

MEGABYTES, QUICK_MEGABYTES = 1000, 5
TARGET_MB = 300


def run(quick: bool) -> Iterator[str]:
    progress("convert")
    keys = "megabytes", "spans", "spans_per_second", "megabytes_per_second"
    rows: list[list[Cell]] = [
        [form, *(found[key] for key in keys), at_most(found["peak_rss_mb"], TARGET_MB)]
        for form, found in convert.measure(QUICK_MEGABYTES if quick else MEGABYTES).items()
    ]
    yield table(["File", "MB", "Spans", "Spans/s", "MB/s", "Peak RSS, MB"], rows)
