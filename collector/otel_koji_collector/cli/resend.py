"""`otel-koji resend`: queue again the data that was set aside because a destination refused it."""

import argparse
import sys

from otel_koji.errors import BadInput
from otel_koji.store import open_store
from otel_koji.store.delivery import set_aside
from otel_koji_collector.cli import options
from otel_koji_collector.terminal.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    parser.add_argument(
        "--destination",
        default="",
        metavar="TEXT",
        help="only destinations whose name in the view set_aside contains TEXT (default: all)",
    )


def run(arguments: argparse.Namespace) -> None:
    with open_store(arguments.db, create=False) as store:
        waiting = set_aside.counts(store.database)
        chosen = [name for name in waiting if arguments.destination in name]
        if waiting and not chosen:
            raise BadInput(
                f"nothing is set aside for {arguments.destination!r}, only for {', '.join(waiting)}"
            )
        for name in chosen:
            queued = set_aside.queue_again(store.database, name)
            print(f"otel-koji: queued {queued:,} again for {printable(name)}", file=sys.stderr)
    if not waiting:
        print("otel-koji: nothing is set aside", file=sys.stderr)
