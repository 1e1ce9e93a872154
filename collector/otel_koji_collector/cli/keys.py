"""`otel-koji keys`: create, list and revoke the collector's API keys."""

import argparse
import sys

from otel_koji.runs.model import DEFAULT_TENANT
from otel_koji.spans.values import clean_text
from otel_koji.store import open_store
from otel_koji.store.state.keys import SCOPES, USUAL
from otel_koji_collector.cli import options
from otel_koji_collector.terminal import tables


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    create = actions.add_parser(
        "create",
        help="print a new key; it cannot be shown again",
        description="Print a new key, once. After that, the collector always requires a key.",
    )
    create.add_argument(
        "--tenant",
        default=DEFAULT_TENANT,
        help="the tenant that the key acts for (default: %(default)s)",
    )
    create.add_argument("--app", default="", help="limit the key to one app's runs")
    create.add_argument(
        "--scope",
        action="extend",
        type=options.argument_type(_scopes),
        metavar="|".join(SCOPES),
        help="what the key may do; can be repeated (default: send and read)",
    )
    listing = actions.add_parser("list", help="list the keys' ids and scopes")
    revoke = actions.add_parser("revoke", help="refuse a key from now on")
    revoke.add_argument(
        "key", type=clean_text, metavar="ID", help="the key's id, or the key itself"
    )
    for action in (create, listing, revoke):
        options.add_db(action)


def _scopes(text: str) -> list[str]:
    chosen = [scope.strip().lower() for scope in text.split(",")]
    if set(chosen).difference(SCOPES):
        raise ValueError(f"{text!r} is not one of {', '.join(SCOPES)}")
    return chosen


def run(arguments: argparse.Namespace) -> None:
    with open_store(arguments.db, create=arguments.action == "create") as store:
        if arguments.action == "create":
            key_id, key = store.keys.create(
                arguments.tenant, arguments.app, arguments.scope or USUAL
            )
            print(f"otel-koji: created {key_id} for tenant {arguments.tenant}", file=sys.stderr)
            print(key)
        elif arguments.action == "revoke":
            print(f"otel-koji: revoked {store.keys.revoke(arguments.key)}", file=sys.stderr)
        elif keys := store.keys.all():
            columns = [name.upper() for name in keys[0]]
            print(tables.aligned(columns, [list(key.values()) for key in keys]))
        else:
            print("otel-koji: there are no keys", file=sys.stderr)
