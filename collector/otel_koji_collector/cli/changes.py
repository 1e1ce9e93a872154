"""`otel-koji changes`."""

import argparse
import sys

import msgspec

from otel_koji.runs.model import Caller
from otel_koji.spans.values import clean_text
from otel_koji_collector.changes import wording
from otel_koji_collector.changes.agents import Period, find_changes, in_order
from otel_koji_collector.changes.results import Changes
from otel_koji_collector.cli import options
from otel_koji_collector.quantities import parse_moment
from otel_koji_collector.terminal.text import printable

_VERDICTS = {"worse": "WORSE", "better": "better"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    options.add_tenant(parser)
    moment = options.argument_type(parse_moment)
    parser.add_argument("--agent", type=clean_text, metavar="ID", help="only this agent")
    parser.add_argument(
        "--since",
        type=moment,
        metavar="WHEN",
        help="an ISO 8601 time, or an age such as 2d (default: seven days before --until)",
    )
    parser.add_argument("--until", type=moment, metavar="WHEN", help="likewise (default: now)")
    parser.add_argument("--json", action="store_true", help="the changes as one JSON object")


def run(arguments: argparse.Namespace) -> None:
    period = Period(arguments.since, arguments.until)
    with options.read_store(arguments) as store:
        tenants = [arguments.tenant] if arguments.tenant else store.alerts.tenants("")
        callers = [Caller(tenant) for tenant in tenants] or [Caller()]
        found, *others = (find_changes(store, c, period, arguments.agent) for c in callers)
    for other in others:
        found.items = in_order(found.items + other.items)
        found.versions += other.versions
        found.agents += other.agents
        found.too_few += other.too_few
    if arguments.json:
        sys.stdout.buffer.write(msgspec.json.encode(found) + b"\n")
    else:
        print("\n".join(map(printable, _lines(found, names_tenants=bool(others)))))


def _lines(found: Changes, *, names_tenants: bool) -> list[str]:
    lines = [f"From {wording.moment(found.since)} to {wording.moment(found.until)}"]
    heading = None
    for change in found.items:
        whose = change.agent_id or "(no agent)"
        whose += f" of tenant {change.tenant}" * names_tenants
        if heading != (heading := f"{whose}, {wording.when(change)}"):
            lines += ["", heading]
        lines.append(f"  {_VERDICTS[change.verdict]:<7} {change.sentence}")
        if examples := change.examples.after:
            lines.append(f"  {'':<7} for example, {examples[0].trace_id}")
    if not found.items:
        lines.append(
            wording.nothing_found(found) + " --until looks further back." * (not found.agents)
        )
    if 0 < len(found.too_few) < found.agents:
        names = ", ".join(agent or "(no agent)" for agent in found.too_few)
        lines += ["", f"Too few runs to tell: {names}"]
    return lines
