"""`otel-koji tail`: print each run as it finishes."""

import argparse
import sys
import time
from contextlib import suppress

from otel_koji.errors import Unavailable
from otel_koji.spans.values import dump_json
from otel_koji.store import RunFilter, RunRow, open_store
from otel_koji_collector.cli import options
from otel_koji_collector.quantities import parse_duration
from otel_koji_collector.terminal.live_runs import Ticker, plain_line, suits
from otel_koji_collector.terminal.text import printable

_BACKLOG = 10  # how many earlier runs are printed at the start
_POLL_SECONDS = 0.25
_RUNS_PER_POLL = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    options.add_tenant(parser)
    parser.add_argument("--agent", metavar="ID", help="only this agent's runs")
    parser.add_argument(
        "--status", choices=("complete", "failed"), help="only runs with this status"
    )
    duration = options.argument_type(parse_duration)
    parser.add_argument(
        "--min-latency",
        type=duration,
        metavar="DURATION",
        help="only runs at least this long, such as 500ms or 2s",
    )
    parser.add_argument(
        "--json", action="store_true", help="print each run's summary as a JSON line"
    )


def run(arguments: argparse.Namespace) -> None:
    caller = options.read_tenant(arguments)
    chosen = RunFilter(
        agent_id=arguments.agent, status=arguments.status, min_latency_ms=arguments.min_latency
    )
    ticker = Ticker(sys.stdout) if suits(sys.stdout) and not arguments.json else None

    def show(rows: list[RunRow]) -> None:
        rows = [row for row in rows if _wanted(row, chosen)]
        if ticker:
            ticker.show(rows)
            return
        for row in rows:
            line = dump_json(row.summary) if arguments.json else plain_line(row).encode()
            sys.stdout.buffer.write(line + b"\n")
        sys.stdout.buffer.flush()

    with open_store(arguments.db, create=False) as store, suppress(KeyboardInterrupt):
        store.catch_up()
        # The feed starts first, so that no run falls between it and the backlog.
        feed = store.feed(caller)
        backlog = store.page(caller, chosen, _BACKLOG)[0][::-1]
        shown, failing = set(backlog), False
        show(backlog)
        while True:
            try:
                rows, failing = feed.poll(_RUNS_PER_POLL), False
            except Unavailable as error:
                if not failing:
                    note = f"otel-koji: {printable(str(error))}; trying again"
                    print("\n" * bool(ticker) + note, file=sys.stderr)
                rows, failing = [], True
            show([row for row in rows if row not in shown])
            if len(rows) < _RUNS_PER_POLL:
                time.sleep(_POLL_SECONDS)
    if ticker:
        print()


def _wanted(row: RunRow, chosen: RunFilter) -> bool:
    return (
        row.status != "running"
        and chosen.agent_id in (None, row.agent_id)
        and chosen.status in (None, row.status)
        and (row.duration_ms or 0) >= (chosen.min_latency_ms or 0)
    )
