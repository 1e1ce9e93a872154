"""Format rows as CSV or as an aligned table, so that users' text cannot act as a command."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from otel_koji.formats import Row
from otel_koji.spans.values import dump_json
from otel_koji_collector.terminal.text import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def flatten(format_name: str, rows: Iterable[Row]) -> Iterator[Row]:
    """Yield one row for each stage of an envelope. Rows of other formats pass unchanged."""
    for row in rows:
        if format_name != "koji":
            yield row
            continue
        trace = row["trace"]
        run = {"trace_id": trace["trace_id"], "otel_trace_id": row["otel_trace_id"]}
        yield from (run | {"trace_status": trace["status"]} | stage for stage in trace["stages"])


def csv_lines(rows: Iterable[Row]) -> Iterator[str]:
    """Yield CSV text for each row. The keys of the first row become the header."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    columns: list[str] = []
    for row in rows:
        if not columns:
            writer.writerow(columns := list(row))
        writer.writerow(_csv_cell(row.get(column)) for column in columns)
        yield buffer.getvalue()
        buffer.seek(0)
        buffer.truncate()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, dict | list | bool):
        return dump_json(value).decode()
    # A spreadsheet would run such text as a formula. A leading apostrophe makes it plain text.
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def aligned(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return a table with padded columns. Columns of numbers are aligned to the right."""
    cells = [[printable(name) for name in columns], *([_text_cell(v) for v in row] for row in rows)]
    widths = [min(max(len(row[i]) for row in cells), 60) for i in range(len(columns))]
    is_number = [any(isinstance(row[i], int | float) for row in rows) for i in range(len(columns))]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, is_number, strict=True)
        ).rstrip()
        for row in cells
    )


def _text_cell(value: Any) -> str:
    if isinstance(value, dict | list):
        return printable(dump_json(value).decode())
    return "" if value is None else printable(str(value))
