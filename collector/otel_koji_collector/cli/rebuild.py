"""`otel-koji rebuild`."""

import argparse
import sys
from dataclasses import replace

from otel_koji.store import open_store
from otel_koji_collector.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A flag that you leave out goes back to its default, so repeat your --prices."
    options.add_db(parser)
    options.add_settings(parser, intake=False)


def run(arguments: argparse.Namespace) -> None:
    settings = options.read_settings(arguments)
    with open_store(arguments.db, create=False) as store:
        # Captured files stay where they are, so the rows keep naming them.
        store.settings = replace(settings, capture=store.settings.capture)
        traces = store.rebuild()
    print(f"otel-koji: derived the rows of {traces} traces again", file=sys.stderr)
