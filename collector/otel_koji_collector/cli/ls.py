"""`otel-koji ls`: list a store's runs."""

import argparse
import sys

from otel_koji.spans.values import dump_json
from otel_koji_collector.cli import options
from otel_koji_collector.figures import format_partial
from otel_koji_collector.terminal import tables

_INPUT_WIDTH = 40
_COLUMNS = {
    "RUN": "koji_trace_id",
    "STARTED": "started_at",
    "AGENT": "agent_id",
    "NAME": "name",
    "STATUS": "status",
    "MS": "duration_ms",
    "CALLS": "llm_calls",
    "IN": "prompt_tokens",
    "OUT": "completion_tokens",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    options.add_filters(parser)
    parser.add_argument(
        "--most-expensive",
        dest="sort",
        action="store_const",
        const="cost",
        help="list the most expensive runs first; the same as --sort cost",
    )
    parser.add_argument("--limit", type=int, default=20, help="the first this many (default: 20)")
    parser.add_argument("--json", action="store_true", help="a summary row a line")


def run(arguments: argparse.Namespace) -> None:
    if not 1 <= arguments.limit <= 100_000:
        arguments.usage_error("--limit must be from 1 to 100000; `export` writes every run")
    with options.read_store(arguments) as store:
        caller, chosen = options.read_tenant(arguments), options.read_filters(arguments)
        page, _ = store.page(caller, chosen, arguments.limit, sort=arguments.sort or "newest")
        summaries = store.list_items(page, chosen)
    if arguments.json:
        sys.stdout.buffer.writelines(dump_json(row) + b"\n" for row in summaries)
    elif summaries:
        rows = [
            [
                *(row[key] for key in _COLUMNS.values()),
                _cost(row["cost_usd"], row["cost_partial"], row["doubts"]),
                row.get("snippet") or _shortened(row["input_preview"] or ""),
            ]
            for row in summaries
        ]
        print(tables.aligned([*_COLUMNS, "COST", "INPUT" if chosen.q is None else "MATCH"], rows))
    else:
        print("otel-koji: no runs match", file=sys.stderr)


def _cost(cost: float | None, partial: bool, doubts: list[str]) -> str | None:
    if cost is None:
        return "?" if partial else None
    return format_partial(cost, doubts, 6) if partial else f"${cost:.6f}"


def _shortened(text: str) -> str:
    return text if len(text) <= _INPUT_WIDTH else text[: _INPUT_WIDTH - 1] + "…"
