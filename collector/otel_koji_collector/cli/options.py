"""Flags that several commands share."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, get_args

from otel_koji.runs.model import Caller, StageStatus
from otel_koji.settings import CONTENT_MODES, Settings, variable
from otel_koji.spans.values import clean_text
from otel_koji_collector.quantities import parse_amount, parse_duration, parse_moment, parse_score

if TYPE_CHECKING:
    from otel_koji.store import RunFilter, Store

Value = TypeVar("Value")

# Each flag's field of `RunFilter`.
FILTER_FLAGS = {
    "agent": "agent_id",
    "since": "since_ms",
    "until": "until_ms",
    "min_latency": "min_latency_ms",
    "search": "q",
    "user": "user_id",
    "session": "session_id",
    "label": "labels",
    "stage_min": "stage_min_ms",
    "min_cost": "min_cost_usd",
    **{name: name for name in ("status", "model", "version", "stage", "stage_status", "error")},
    **{name: name for name in ("has_pii", "pii", "has_doubts", "doubt", "min_score", "max_score")},
}


def add_db(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--db",
        default=variable("DB") or "koji.db",
        metavar="PATH|URL",
        help="an SQLite file or a postgresql:// URL (default: $OTEL_KOJI_DB, else koji.db)",
    )


@contextmanager
def read_store(arguments: argparse.Namespace) -> Iterator["Store"]:
    """The store of `--db`, which must exist, with its rows brought up to date."""
    from otel_koji.store import open_store

    with open_store(arguments.db, create=False) as store:
        store.catch_up()
        yield store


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
    add_structure(parser)
    parser.set_defaults(content=None, pii_patterns=None, capture=None)
    if not intake:
        return
    parser.add_argument(
        "--content",
        choices=CONTENT_MODES,
        help="keep text, mask PII in it, or drop it (default: the store's saved mode, else keep)",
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


def add_structure(parser: argparse.ArgumentParser) -> None:
    """The flags that say where runs and stages begin."""
    parser.add_argument(
        "--run-at",
        action="append",
        type=clean_text,
        metavar="NAME",
        help="begin a run at each span of this name, such as each message on a socket",
    )
    parser.add_argument(
        "--stage-key",
        action="append",
        type=clean_text,
        metavar="ATTRIBUTE",
        help="make the spans with this attribute the stages, named by its value",
    )


def read_settings(arguments: argparse.Namespace) -> Settings:
    return Settings.load(
        prices=arguments.prices,
        pii_patterns=arguments.pii_patterns,
        content=arguments.content,
        capture=arguments.capture,
        long_ids=arguments.long_ids,
        all_traces=arguments.all_traces,
        labels=getattr(arguments, "label", None),
        run_at=getattr(arguments, "run_at", None),
        stage_keys=getattr(arguments, "stage_key", None),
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
    _add_finding(parser)


def _add_finding(parser: argparse.ArgumentParser) -> None:
    from otel_koji.store.queries.paging import SORTS

    def add(flag: str, metavar: str, text: str, parse: Callable[[str], Any] = clean_text) -> None:
        parser.add_argument(flag, type=argument_type(parse), metavar=metavar, help=text)

    add("--search", "WORDS", "only runs with these words in their input, output or error")
    add("--version", "VERSION", "only runs of this version")
    add("--user", "ID", "only this user's runs")
    add("--session", "ID", "only this conversation's runs")
    parser.add_argument(
        "--label",
        action="append",
        type=argument_type(_parse_label),
        metavar="KEY=VALUE",
        help="only runs with this label; repeat it for several",
    )
    add("--stage", "NAME", "only runs that ran this stage, or spent time in this place")
    parser.add_argument(
        "--stage-status", choices=get_args(StageStatus), help="only where --stage ended so"
    )
    add("--stage-min", "DURATION", "only where --stage took at least this long", parse_duration)
    add("--min-cost", "USD", "only runs that cost at least this, such as 0.05", parse_amount)
    for name, what in (("pii", "PII"), ("doubts", "a doubt about their figures")):
        parser.add_argument(
            f"--has-{name}", action=argparse.BooleanOptionalAction, help=f"only runs with {what}"
        )
    add("--pii", "KIND", "only runs with this kind of PII, such as email")
    add("--doubt", "CODE", "only runs with this doubt, such as no_price")
    add("--min-score", "SCORE", "only runs scored at least this, from 0 to 1", parse_score)
    add("--max-score", "SCORE", "only runs scored at most this", parse_score)
    add("--error", "ID", "only runs in this group of errors, from /v1/errors")
    parser.add_argument(
        "--sort", choices=SORTS, help="the order; by cost, latency or tokens the greatest is first"
    )


def _parse_label(text: str) -> tuple[str, str]:
    key, _, value = clean_text(text).partition("=")
    if not key or not value:
        raise ValueError(f"{text!r} is not a label and its value, such as customer=acme")
    return key, value


def read_filters(arguments: argparse.Namespace) -> "RunFilter":
    from otel_koji.store import RunFilter

    given = {field: getattr(arguments, flag) for flag, field in FILTER_FLAGS.items()}
    given["labels"] = tuple(given["labels"] or ())
    return RunFilter(**given)
