"""`otel-koji prune`: delete old runs, by their age or by the size of the store."""

import argparse
import sys

from otel_koji.store import open_store
from otel_koji_collector.cli import options
from otel_koji_collector.quantities import parse_duration, parse_size
from otel_koji_collector.service.retention import Retention


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    parser.add_argument(
        "--max-age",
        type=options.argument_type(parse_duration),
        metavar="DURATION",
        help="delete runs that ended longer ago than this, such as 30d",
    )
    parser.add_argument(
        "--max-size",
        type=options.argument_type(parse_size),
        metavar="SIZE",
        help="delete the oldest runs until the store is no larger than this, such as 2GB",
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.max_age is None and arguments.max_size is None:
        arguments.usage_error("give --max-age, --max-size or both")
    with open_store(arguments.db, create=False) as store:
        runs = Retention(arguments.max_age, arguments.max_size).apply(store)
        size = store.database.size()
    print(f"otel-koji: deleted {runs} runs; the store holds {size / 1e6:.1f} MB", file=sys.stderr)
