"""`otel-koji export`."""

import argparse
import sys

from otel_koji.formats import FORMATS
from otel_koji.spans.values import dump_json
from otel_koji.store import open_store
from otel_koji_collector import tables
from otel_koji_collector.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    parser.add_argument("--format", choices=FORMATS, default="koji")
    parser.add_argument(
        "--csv", action="store_true", help="CSV instead of JSON lines; koji gives a row a stage"
    )
    options.add_filters(parser)


def run(arguments: argparse.Namespace) -> None:
    with open_store(arguments.db, create=False) as store:
        store.catch_up()
        pages = store.scan(options.read_tenant(arguments), options.read_filters(arguments))
        rows = (row for page in pages for row in store.formatted(page, arguments.format))
        if arguments.csv:
            lines = map(str.encode, tables.csv_lines(tables.flatten(arguments.format, rows)))
            sys.stdout.buffer.writelines(lines)
        else:
            sys.stdout.buffer.writelines(dump_json(row) + b"\n" for row in rows)
