"""`otel-koji import`: read span files into a store."""

import argparse
from dataclasses import replace

from otel_koji import core
from otel_koji.files import read_spans
from otel_koji.runs.model import DEFAULT_TENANT, Caller
from otel_koji.store import open_store
from otel_koji.store.state.keys import check_name
from otel_koji_collector.cli import options
from otel_koji_collector.terminal.progress import Progress

_SPANS_A_SWEEP = 50_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="files in any form that convert reads; - is standard input",
    )
    options.add_db(parser)
    parser.add_argument(
        "--tenant",
        default=DEFAULT_TENANT,
        help="the tenant that owns the runs (default: %(default)s)",
    )
    parser.add_argument("--app", default="", help="the app that owns the runs (default: none)")
    options.add_settings(parser, capture=False)


def run(arguments: argparse.Namespace) -> int:
    settings = replace(options.read_settings(arguments), capture=None)
    app = arguments.app and check_name("app", arguments.app)
    caller = Caller(check_name("tenant", arguments.tenant), app)
    read = added = known = events = 0
    with open_store(arguments.db, settings) as store, Progress() as progress:
        if settings.prices.table or settings.long_ids or settings.all_traces:
            store.save_settings()  # so that `rebuild` keeps them
        # Only traces that were left waiting need closing, so only those are remembered.
        waiting: set[str] = set()
        for spans in read_spans(arguments.files, progress.problem, progress.read, progress.note):
            stored = store.add_batches([(caller, core.screen(spans, store.settings))])
            added, known, events = added + stored.new, known + stored.known, events + stored.logs
            read += len(spans)
            trace_ids = {span.trace_id for span in spans}
            waiting -= trace_ids
            waiting |= store.waiting_among(trace_ids, caller)
            if read % _SPANS_A_SWEEP < len(spans):
                store.sweep()
        store.close_traces(sorted(waiting), caller)
        store.sweep()
        what = f"spans and {events:,} log events" if events else "spans"
        progress.note(f"stored {added:,} {what}; {known:,} were already there")
    return progress.status
