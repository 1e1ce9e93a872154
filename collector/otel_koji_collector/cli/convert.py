"""`otel-koji convert`: span files to JSON lines."""

import argparse
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing

from otel_koji.errors import Refused
from otel_koji.files import read_runs
from otel_koji.formats import FORMATS, Row, get_format
from otel_koji.runs.duplicates import SeenCalls
from otel_koji.runs.model import Run
from otel_koji.spans.values import dump_json
from otel_koji_collector.cli import options
from otel_koji_collector.terminal.progress import Progress

NO_RUNS = "no runs found; --all-traces also takes traces with no stage and no AI span"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="OTLP spans or logs, envelopes, or traces from Jaeger, Tempo, Zipkin, Phoenix, "
        "MLflow or Langfuse; - is standard input",
    )
    parser.add_argument(
        "--format", choices=FORMATS, default="koji", help="the shape of the rows (default: koji)"
    )
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    settings = options.read_settings(arguments)
    rows = get_format(arguments.format)
    on_terminal = sys.stdout.isatty()
    encode = _terminal_json if on_terminal else dump_json
    output, count = sys.stdout.buffer, 0
    with Progress() as progress:
        runs = read_runs(arguments.files, settings, progress.problem, progress.read, progress.note)
        if settings.capture:
            runs = _captured(runs, settings.capture, progress)
        seen, duplicates = SeenCalls(), 0
        for count, found in enumerate(runs, 1):
            duplicates += len(seen.add(found))
            if on_terminal:
                progress.clear()
            output.writelines(encode(row) + b"\n" for row in rows(found))
            if on_terminal:
                output.flush()
            else:
                progress.show(f"writing: {count:,} runs")
        if duplicates:
            progress.note(
                f"calls that two runs record: {duplicates:,}; a sum over these rows counts each "
                "twice, while `doctor` and a store's statistics count it once"
            )
        if not count and not progress.problems:
            progress.note(NO_RUNS)
    return progress.status


def _terminal_json(row: Row) -> bytes:
    """ASCII, so that the terminal acts on none of it."""
    return json.dumps(row, separators=(",", ":")).replace("\x7f", "\\u007f").encode()


def _captured(runs: Iterable[Run], target: str, progress: Progress) -> Iterator[Run]:
    """Pass runs on once the prompts and responses that their rows name are written."""
    from otel_koji.sinks.capture import open_capture

    with closing(open_capture(target)) as capture:
        for found in runs:
            try:
                capture.write([found])
            except Refused as refusal:
                progress.problem(f"{found.trace_id}: not captured: {refusal}")
            yield found
