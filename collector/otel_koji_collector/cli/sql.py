"""`otel-koji sql`."""

import argparse
import sys
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import count, islice
from typing import Any

from otel_koji.spans.values import clean_text, clean_value, dump_json, json_safe, parse_json
from otel_koji.times import EPOCH, timestamp
from otel_koji_collector.cli import options
from otel_koji_collector.terminal import tables

# SQLite has no type for these; read back, they look as they do from Postgres.
_JSON_COLUMNS = ("summary_json", "models", "unpriced_models", "pii", "doubts", "labels", "spans_ms")
_FLAG_COLUMNS = (
    "has_pii",
    "cost_partial",
    "incomplete",
    "failed",
    "duplicate",
    "interrupted",
    "cancelled",
    "is_stage",
)
_ROWS_A_TABLE = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    parser.add_argument(
        "query",
        type=clean_text,
        help="a SELECT on traces, trace_stages, silver_traces, llm_calls or set_aside",
    )
    parser.add_argument("--json", action="store_true", help="an object a line")


def run(arguments: argparse.Namespace) -> None:
    with options.read_store(arguments) as store:
        result = store.database.query(arguments.query)
        columns = next(result)
        rows = (list(map(_plain, columns, row)) for row in result)
        if arguments.json:
            keys = _distinct(columns)
            objects = (dict(zip(keys, row, strict=True)) for row in rows)
            sys.stdout.buffer.writelines(dump_json(row) + b"\n" for row in objects)
            return
        print(tables.aligned(columns, list(islice(rows, _ROWS_A_TABLE))))
        while more := list(islice(rows, _ROWS_A_TABLE)):
            print(tables.aligned(columns, more).partition("\n")[2])


def _distinct(columns: Sequence[str]) -> list[str]:
    """A join often gives two columns one name, and an object would keep only the last."""
    keys: list[str] = []
    for column in columns:
        numbered = (f"{column}_{number}" for number in count(2))
        spare = (key for key in numbered if key not in keys and key not in columns)
        keys.append(next(spare) if column in keys else column)
    return keys


def _plain(column: str, value: Any) -> Any:
    if isinstance(value, datetime) and value.tzinfo:
        return timestamp(round((value - EPOCH) / timedelta(milliseconds=1)))
    if isinstance(value, Decimal):
        is_whole = value.is_finite() and value.adjusted() < 100 and value == int(value)
        value = int(value) if is_whole else float(value)
    elif column in _FLAG_COLUMNS and value in (0, 1):
        return bool(value)
    elif column in _JSON_COLUMNS and isinstance(parsed := parse_json(value), dict | list):
        value = parsed
    return json_safe(clean_value(value))
