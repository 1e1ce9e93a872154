"""`otel-koji savings`: where the cost came from, and what would lower it."""

import argparse
import sys
import tempfile
from dataclasses import replace

import msgspec

from otel_koji import core
from otel_koji.files import read_runs, read_spans
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import RunFilter, open_store
from otel_koji_collector.cli import options
from otel_koji_collector.savings import stored
from otel_koji_collector.savings.analysis import Analysis
from otel_koji_collector.savings.report import Savings
from otel_koji_collector.terminal import savings_report
from otel_koji_collector.terminal.progress import Progress

_MOST_RUNS = 100_000
_FOR_FILES = ("prices", "content", "pii_patterns", "run_at", "stage_key")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="any file that convert reads (default: the store)"
    )
    options.add_db(parser)
    options.add_filters(parser)
    parser.add_argument(
        "--limit",
        type=int,
        help=f"read this many runs (default: a store's newest {stored.NEWEST:,}, or all of a file)",
    )
    parser.add_argument("--prices", metavar="FILE", help="your own prices, for span files")
    parser.add_argument(
        "--content",
        choices=("keep", "redact", "drop"),
        help="for span files: keep text, mask PII in it, or drop it (default: keep)",
    )
    parser.add_argument("--pii-patterns", metavar="FILE", help="your own, for span files")
    options.add_structure(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="the report as one JSON object")
    form.add_argument("--markdown", action="store_true", help="for a ticket or a CI summary")


def run(arguments: argparse.Namespace) -> int:
    if arguments.limit is not None and not 1 <= arguments.limit <= _MOST_RUNS:
        arguments.usage_error(f"--limit must be from 1 to {_MOST_RUNS}")
    for name in () if arguments.files else _FOR_FILES:
        if getattr(arguments, name):
            arguments.usage_error(f"--{name.replace('_', '-')} is for files; a store has its own")
    chosen = options.read_filters(arguments)
    with Progress() as progress:
        if arguments.files:
            result = _of_files(arguments, chosen, progress)
        else:
            with options.read_store(arguments) as store:
                caller, limit = options.read_tenant(arguments), arguments.limit or stored.NEWEST
                result = stored.of_store(store, caller, chosen, limit, arguments.sort or "newest")
        progress.clear()
        if arguments.json:
            sys.stdout.buffer.write(msgspec.json.encode(result) + b"\n")
        elif not result.runs:
            progress.note("no runs match")
        elif arguments.markdown:
            sys.stdout.buffer.write(savings_report.as_markdown(result).encode() + b"\n")
        else:
            print(savings_report.as_text(result))
    return progress.status


def _of_files(arguments: argparse.Namespace, chosen: RunFilter, progress: Progress) -> Savings:
    settings = Settings.load(
        prices=arguments.prices,
        pii_patterns=arguments.pii_patterns,
        content=arguments.content,
        run_at=arguments.run_at,
        stage_keys=arguments.stage_key,
        labels=[key for key, _ in chosen.labels] or None,
    )
    settings = replace(settings, capture=None)
    reporting = progress.problem, progress.read, progress.note
    if chosen == RunFilter() and not (arguments.limit or arguments.tenant):
        analysis = Analysis(settings)
        for found in read_runs(arguments.files, settings, *reporting):
            analysis.add(found)
        return analysis.report()
    # Only a store can answer the filters, so the spans pass through a temporary one.
    with (
        tempfile.TemporaryDirectory(prefix="otel-koji-") as folder,
        open_store(f"{folder}/runs.db", settings) as store,
    ):
        waiting: set[str] = set()
        for spans in read_spans(arguments.files, *reporting):
            store.add(core.screen(spans, settings))
            waiting |= store.waiting_among({span.trace_id for span in spans}, Caller())
        store.close_traces(sorted(waiting), Caller())
        store.sweep()
        caller, limit = options.read_tenant(arguments), arguments.limit or sys.maxsize
        return stored.of_store(store, caller, chosen, limit, arguments.sort or "newest")
