"""Flags that several commands share."""

import argparse

from otel_koji.settings import CONTENT_MODES, Settings, variable


def add_db(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--db",
        default=variable("DB") or "koji.db",
        metavar="PATH|URL",
        help="an SQLite file or a postgresql:// URL (default: koji.db)",
    )


def add_settings(parser: argparse.ArgumentParser, *, intake: bool = True) -> None:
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
    if not intake:
        parser.set_defaults(content=None, pii_patterns=None, capture=None)
        return
    parser.add_argument(
        "--content", choices=CONTENT_MODES, help="keep text (default), mask PII in it, or drop it"
    )
    parser.add_argument(
        "--pii-patterns", metavar="FILE", help="your own PII patterns, as JSON or TOML"
    )
    parser.add_argument(
        "--capture", metavar="DIR|URL", help="write raw prompts and responses to a folder or s3://"
    )


def read_settings(arguments: argparse.Namespace) -> Settings:
    return Settings.load(
        prices=arguments.prices,
        pii_patterns=arguments.pii_patterns,
        content=arguments.content,
        capture=arguments.capture,
        long_ids=arguments.long_ids,
        all_traces=arguments.all_traces,
    )
