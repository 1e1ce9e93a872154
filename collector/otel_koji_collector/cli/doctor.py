"""`otel-koji doctor`: which producers were seen, what is in doubt, and what would fix it."""

import argparse
import json
import shlex
import textwrap
from collections.abc import Iterator

from otel_koji.files import read_derived
from otel_koji.formats import Row
from otel_koji_collector.cli import options, recounting
from otel_koji_collector.diagnosis import LOST_EVIDENCE, Diagnosis, examine_store
from otel_koji_collector.figures import counted, format_cost
from otel_koji_collector.terminal.progress import Progress
from otel_koji_collector.terminal.text import printable

_NEWEST = 10_000
_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="any file that convert reads (default: the store)"
    )
    options.add_db(parser)
    options.add_tenant(parser)
    parser.add_argument(
        "--limit",
        type=int,
        default=_NEWEST,
        metavar="N",
        help=f"examine the store's newest N traces (default: {_NEWEST})",
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    options.add_settings(parser, intake=False)


def run(arguments: argparse.Namespace) -> int:
    if arguments.limit < 1:
        arguments.usage_error("--limit must be at least 1")
    with Progress() as progress:
        if arguments.files:
            settings, diagnosis = options.read_settings(arguments), Diagnosis()
            for spans, runs in read_derived(
                arguments.files, settings, progress.problem, progress.read, progress.note
            ):
                diagnosis.add(spans, runs)
            report = diagnosis.report()
        else:
            with options.read_store(arguments) as store:
                caller = options.read_tenant(arguments)
                report = examine_store(store, caller, arguments.limit)
                report["sums"] = recounting.recount(store, caller)
            if report["traces"] == arguments.limit:
                progress.note(f"these are the newest {arguments.limit:,} traces; see --limit")
    print(
        json.dumps(report, indent=2)
        if arguments.json
        else "\n".join(_lines(report, progress.problems))
    )
    return progress.status


def _lines(report: Row, unread: int) -> Iterator[str]:
    runs, doubted = report["runs"], report["runs_in_doubt"]
    no_run = {reason["code"]: reason["traces"] for reason in report["traces_without_a_run"]}
    failed, lost = no_run.get("failed_early", 0), sum(no_run.get(c, 0) for c in LOST_EVIDENCE)
    yield (
        f"{counted(report['spans'], 'span')} in {counted(report['traces'], 'trace')} made "
        f"{counted(runs, 'run')}, which cost {format_cost(report['cost_usd'])}."
    )
    sampled = report["sampled_services"]
    has_gaps = failed or lost or unread or sampled or report.get("sums", {}).get("wrong_sums")
    if doubted:
        cost = format_cost(report["cost_in_doubt_usd"])
        yield f"In doubt: {doubted:,} of {counted(runs, 'run')}, and {cost} of that cost."
    elif runs and not has_gaps:
        yield "No figure is in doubt."
    if lost:
        traces = counted(lost, "trace")
        yield f"The cost may be too low: {traces} had signs of a call and made no run."
    if unread:
        yield f"The cost may be too low: {counted(unread, 'part')} of the input could not be read."
    if sampled:
        yield f"The real cost is higher: sampling was found in {counted(len(sampled), 'service')}."
    if twice := report["calls_in_two_runs"]:
        yield f"Counted once, though two runs record each: {counted(twice, 'call')}."
    if runs and failed:
        yield f"Failure rates may be too low: {counted(failed, 'trace')} failed and made no run."
    said: set[str] = set()
    yield from ["", "Producers"] if report["producers"] else []
    for producer in report["producers"]:
        scope = " ".join([producer["scope"] or "(no scope)", *producer["versions"]])
        title = f"{producer['name']} ({scope})" if producer["name"] else scope
        counts = f"{counted(producer['spans'], 'span')}, {counted(producer['calls'], 'call')}"
        yield f"  {printable(title)}: {counts}"
        for lack in producer["lacks"]:
            heading = f"{lack['code']}, in {counted(lack['calls'], 'call')}"
            yield from _finding(heading, lack, 4, said)
    yield from ["", "Doubts"] if report["doubts"] else []
    for doubt in report["doubts"]:
        cost = f", {format_cost(doubt['cost_usd'])}" if doubt["cost_usd"] else ""
        where = f"{counted(doubt['runs'], 'run')}{cost}, such as {doubt['example']}"
        yield from _finding(f"{doubt['code']}, in {where}", doubt, 2, said)
    if models := report["unpriced_models"]:
        yield from _wrapped(f"Models with no price: {', '.join(models)}", 2)
    yield from ["", "Sampling"] if sampled else []
    for row in sampled:
        kept = f"{row['service'] or 'A service'} keeps about {row['rate'] * 100:g}% of its traces"
        yield from _finding(kept, row, 2, said)
    yield from ["", "Suggestions"] if report["suggestions"] else []
    for found in report["suggestions"]:
        flag = f"{found['flag']} {shlex.quote(found['value'])}"
        yield from _wrapped(f"{flag}, for {counted(found['runs'], 'run')}: {found['meaning']}", 2)
    yield from ["", "Traces that made no run"] if report["traces_without_a_run"] else []
    for reason in report["traces_without_a_run"]:
        names = ", ".join(reason["names"])
        yield from _finding(f"{counted(reason['traces'], 'trace')} ({names})", reason, 2, said)
    if "sums" in report:
        yield from ["", *recounting.lines(report["sums"])]
    if anonymous := report["runs_without_session_or_user"]:
        yield ""
        yield f"No session and no user on {counted(anonymous, 'run')}: set session.id and user.id."


def _finding(heading: str, finding: Row, indent: int, said: set[str]) -> Iterator[str]:
    """A code is explained once. Its remedy may differ from one producer to the next."""
    code, remedy = finding["code"], finding["remedy"]
    yield from _wrapped(heading if code in said else f"{heading}: {finding['meaning']}", indent)
    if remedy and f"{code} {remedy}" not in said:
        yield from _wrapped(f"-> {remedy}", indent + 2)
    said |= {code, f"{code} {remedy}"}


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + 3),
        break_long_words=False,
        break_on_hyphens=False,
    )
