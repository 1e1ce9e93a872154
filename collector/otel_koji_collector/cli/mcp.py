"""`otel-koji mcp`."""

import argparse
import re

from otel_koji.errors import BadInput, import_extra
from otel_koji.runs.model import DEFAULT_TENANT, Caller
from otel_koji.settings import variable
from otel_koji.spans.values import clean_text
from otel_koji.store import Store
from otel_koji_collector.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_db(parser)
    parser.add_argument(
        "--tenant", type=clean_text, help="with --db, the tenant to read, if there are several"
    )
    parser.add_argument(
        "--url",
        type=options.argument_type(_parse_url),
        help="read this collector instead of --db, such as http://127.0.0.1:4318",
    )
    parser.add_argument(
        "--key",
        default=variable("KEY"),
        help="with --url, a key that has the scope read (default: $OTEL_KOJI_KEY, which other "
        "users of the machine cannot see)",
    )


def _parse_url(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s/#?@]+(/[^\s#?]*)?", text):
        raise ValueError("expected an address such as https://koji.example.com, with no password")
    return text.rstrip("/")


def run(arguments: argparse.Namespace) -> None:
    if arguments.url and arguments.tenant:
        arguments.usage_error("--tenant goes with --db; with --url the key decides the tenant")
    key = (arguments.key or "").strip()
    if not re.fullmatch(r"[!-~]*", key):
        raise BadInput("the key holds a space or a character that is not ASCII")
    for module in ("mcp.server.mcpserver", "aiohttp", "prometheus_client", "hpack"):
        import_extra(module, "mcp")
    from otel_koji_collector.mcp.api import CollectorApi, StoreApi
    from otel_koji_collector.mcp.server import make_server

    if arguments.url:
        make_server(CollectorApi(arguments.url, key)).run("stdio")
        return
    with options.read_store(arguments) as store:
        caller = Caller(arguments.tenant or _only_tenant(store))
        make_server(StoreApi(store, caller)).run("stdio")


def _only_tenant(store: Store) -> str:
    tenants = store.alerts.tenants("") or [DEFAULT_TENANT]
    if len(tenants) > 1 and DEFAULT_TENANT not in tenants:
        raise BadInput(
            f"choose one of the store's tenants with --tenant: {', '.join(tenants[:20])}"
        )
    return tenants[0] if len(tenants) == 1 else DEFAULT_TENANT
