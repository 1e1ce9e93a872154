"""`otel-koji export`: write a store's runs to standard output or to a sink."""

import argparse
import sys
from collections.abc import Iterator

from otel_koji.errors import BadInput
from otel_koji.formats import FORMATS, Row, otlp
from otel_koji.runs.model import Caller, Run
from otel_koji.spans.otlp_json import write_request
from otel_koji.spans.values import dump_json
from otel_koji.store import RunRow, Store
from otel_koji.store.kaizen import feedback
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.fragments import DamagedTrace
from otel_koji.store.state.score_spans import score_spans
from otel_koji_collector.cli import options
from otel_koji_collector.cli.export_to import export_to
from otel_koji_collector.terminal import tables


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    parser.add_argument(
        "--format",
        choices=(*FORMATS, "feedback"),
        default="koji",
        help="the shape of the rows (default: koji); feedback gives scored and posted examples",
    )
    parser.add_argument(
        "--csv", action="store_true", help="CSV instead of JSON lines; koji gives a row a stage"
    )
    parser.add_argument("--to", metavar="URL", help="write to this sink, such as parquet:DIR")
    options.add_filters(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.to and (arguments.csv or arguments.format != "koji"):
        arguments.usage_error("with --to, the URL chooses the row shape, as in ?format=summary")
    with options.read_store(arguments) as store:
        if arguments.to:
            return export_to(store, _pages(store, arguments), arguments.to)
        rows = (_feedback if arguments.format == "feedback" else _runs)(store, arguments)
        if arguments.csv:
            lines = map(str.encode, tables.csv_lines(tables.flatten(arguments.format, rows)))
            sys.stdout.buffer.writelines(lines)
        else:
            sys.stdout.buffer.writelines(dump_json(row) + b"\n" for row in rows)
    return 0


def _pages(store: Store, arguments: argparse.Namespace) -> Iterator[list[RunRow]]:
    caller, chosen = options.read_tenant(arguments), options.read_filters(arguments)
    return store.scan(caller, chosen, arguments.sort)


def _runs(store: Store, arguments: argparse.Namespace) -> Iterator[Row]:
    """Yield the rows of the chosen runs. A damaged trace is reported, and the rest go on."""
    damaged, deleted_calls = False, 0
    for page in _pages(store, arguments):
        while page:
            try:
                if arguments.format == "otlp":
                    runs = store.load(page, unlimited=True)
                    yield from _otlp_with_scores(store, runs)
                    deleted_calls += _count_deleted_calls(store, runs)
                else:
                    yield from store.formatted(page, arguments.format)
                break
            except DamagedTrace as damage:
                print(f"otel-koji: {damage}", file=sys.stderr)
                page, damaged = [r for r in page if r.trace_ref != damage.trace_ref], True
    if arguments.format == "otlp":
        _say_what_stays_behind(store, options.read_tenant(arguments), deleted_calls)
    if damaged:
        raise BadInput("the runs of the damaged traces were left out")


def _otlp_with_scores(store: Store, runs: list[Run]) -> list[Row]:
    """Return an OTLP request for each run, with its spans and a span for each of its scores."""
    requests = []
    with store.database.read() as session:
        for run in runs:
            (request,) = otlp.rows(run)
            if scored := list(score_spans(session, run)):
                request["resourceSpans"] += write_request(scored)["resourceSpans"]
            requests.append(request)
    return requests


def _count_deleted_calls(store: Store, runs: list[Run]) -> int:
    sql = "SELECT count(*) FROM koji_deletions WHERE tenant = ? AND uid IN ?"
    with store.database.read() as session:
        return sum(
            session.value(sql, run.caller.tenant, [call.uid for call in run.calls]) for run in runs
        )


def _say_what_stays_behind(store: Store, caller: Caller | None, deleted_calls: int) -> None:
    """Tell the user of stored state that no span can carry, so that none is lost unnoticed."""
    where = visible_to(caller)
    with store.database.read() as session:
        posted = session.value(f"SELECT count(*) FROM koji_feedback WHERE {where}", *where.values)
    if deleted_calls:
        print(
            f"otel-koji: soft-deleted call records ({deleted_calls:,}) are in this export without "
            "that mark, so an import will show them again",
            file=sys.stderr,
        )
    if posted:
        print(
            f"otel-koji: posted feedback entries ({posted:,}) are not spans, so they are not in "
            "this export; --format feedback writes them",
            file=sys.stderr,
        )


def _feedback(store: Store, arguments: argparse.Namespace) -> Iterator[Row]:
    for name in (*options.FILTER_FLAGS, "sort"):
        if name not in ("agent", "since", "until") and getattr(arguments, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise BadInput(f"feedback has no {flag}; use --tenant, --agent, --since or --until")
    chosen = feedback.FeedbackFilter(arguments.agent, arguments.since, arguments.until)
    return feedback.scan(store.database, options.read_tenant(arguments), chosen, store.settings)
