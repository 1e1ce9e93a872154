"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from otel_koji.runs.model import Caller
from otel_koji.settings import CONTENT_MODES, Settings, variable
from otel_koji.spans.values import clean_text
from otel_koji_collector.quantities import parse_duration, parse_moment

if TYPE_CHECKING:
    from otel_koji.store import RunFilter

Value = TypeVar("Value")


def add_db(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--db",
        default=variable("DB") or "koji.db",
        metavar="PATH|URL",
        help="an SQLite file or a postgresql:// URL (default: $OTEL_KOJI_DB, else koji.db)",
    )


def add_settings(
    parser: argparse.ArgumentParser, *, intake: bool = True, capture: bool = True
) -> None:
    """`intake` adds the flags that act on spans as they come in."""
    parser.add_argument("--prices", metavar="FILE", help="your own prices, as JSON or TOML")
    parser.add_argument(
        "--long-ids", action="store_true", default=None, help="trc_ ids of 16 digits"
    )
    parser.add_argument(
        "--all-traces",
        action="store_true",
        default=None,
        help="also make runs of traces with no stage and no AI span",
    )
    parser.add_argument(
        "--label",
        action="append",
        type=clean_text,
        metavar="KEY",
        help="make this attribute or metadata key a filter and a grouping",
    )
    parser.set_defaults(content=None, pii_patterns=None, capture=None)
    if not intake:
        return
    parser.add_argument(
        "--content", choices=CONTENT_MODES, help="keep text (default), mask PII in it, or drop it"
    )
    parser.add_argument(
        "--pii-patterns", metavar="FILE", help="your own PII patterns, as JSON or TOML"
    )
    if capture:
        parser.add_argument(
            "--capture",
            metavar="DIR|URL",
            help="write raw prompts and answers to a folder or s3://",
        )


def read_settings(arguments: argparse.Namespace) -> Settings:
    return Settings.load(
        prices=arguments.prices,
        pii_patterns=arguments.pii_patterns,
        content=arguments.content,
        capture=arguments.capture,
        long_ids=arguments.long_ids,
        all_traces=arguments.all_traces,
        labels=arguments.label,
    )


def argument_type(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """Have argparse show the parser's own message."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_tenant(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tenant", type=clean_text, help="only this tenant's runs (default: every tenant's)"
    )


def read_tenant(arguments: argparse.Namespace) -> Caller | None:
    return Caller(arguments.tenant) if arguments.tenant else None


def add_filters(parser: argparse.ArgumentParser) -> None:
    add_tenant(parser)
    moment = argument_type(parse_moment)
    parser.add_argument("--agent", type=clean_text, metavar="ID", help="only this agent's runs")
    parser.add_argument(
        "--since", type=moment, metavar="WHEN", help="an ISO 8601 time, or an age such as 2h"
    )
    parser.add_argument("--until", type=moment, metavar="WHEN", help="in the same forms as --since")
    parser.add_argument(
        "--status", choices=("running", "complete", "failed"), help="only runs in this state"
    )
    parser.add_argument("--model", type=clean_text, help="only runs that called this model")
    parser.add_argument(
        "--min-latency",
        type=argument_type(parse_duration),
        metavar="DURATION",
        help="only runs at least this long, such as 500ms or 2s",
    )


def read_filters(arguments: argparse.Namespace) -> "RunFilter":
    from otel_koji.store import RunFilter

    return RunFilter(
        agent_id=arguments.agent,
        since_ms=arguments.since,
        until_ms=arguments.until,
        status=arguments.status,
        model=arguments.model,
        min_latency_ms=arguments.min_latency,
    )
