"""`otel-koji rebuild`."""

import argparse
import sys

from otel_koji.store import open_store
from otel_koji_collector.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    options.add_settings(parser, intake=False)


def run(arguments: argparse.Namespace) -> None:
    with open_store(arguments.db, options.read_settings(arguments), create=False) as store:
        traces = store.rebuild()
    print(f"otel-koji: derived the rows of {traces} traces again", file=sys.stderr)
