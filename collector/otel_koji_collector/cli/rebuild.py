"""`otel-koji rebuild`."""

import argparse
import sys
from dataclasses import replace

from otel_koji.store import open_store
from otel_koji_collector.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Without --prices, --label, --run-at, --stage-key, --long-ids or --all-traces, what the "
        "store last used is kept. Sums that differ from the rows are repaired."
    )
    options.add_db(parser)
    options.add_settings(parser, intake=False)


def run(arguments: argparse.Namespace) -> None:
    given = options.read_settings(arguments)
    with open_store(arguments.db, create=False) as store:
        saved = store.settings
        store.settings = replace(
            saved,
            prices=given.prices if arguments.prices or given.prices.table else saved.prices,
            long_ids=given.long_ids or saved.long_ids,
            all_traces=given.all_traces or saved.all_traces,
            labels=given.labels if "labels" in given.asked else saved.labels,
            run_at=given.run_at if "run_at" in given.asked else saved.run_at,
            stage_keys=given.stage_keys if "stage_keys" in given.asked else saved.stage_keys,
        )
        traces = store.rebuild()
    print(f"otel-koji: derived the rows of {traces} traces again", file=sys.stderr)
