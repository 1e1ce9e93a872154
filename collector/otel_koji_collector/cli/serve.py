"""`otel-koji serve`."""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from otel_koji.errors import import_extra
from otel_koji.settings import switch, variable
from otel_koji.store import open_store
from otel_koji.urls import split_urls
from otel_koji_collector.cli import options
from otel_koji_collector.quantities import parse_duration, parse_size
from otel_koji_collector.service import price_updates
from otel_koji_collector.service.addresses import parse_address, parse_origins
from otel_koji_collector.service.retention import Retention

MAX_WORKERS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, metavar: str, meaning: str, parse: Any = str, default: Any = None) -> None:
        shown = f"{meaning} (default: {default})" if default else meaning
        default = variable(flag[2:].upper().replace("-", "_")) or default
        kind = options.argument_type(parse)
        parser.add_argument(flag, metavar=metavar, help=shown, type=kind, default=default)

    parser.epilog = "Each flag has a variable: --max-age is OTEL_KOJI_MAX_AGE."
    options.add_db(parser)
    add("--grpc", "HOST:PORT", "OTLP over gRPC", parse_address, "127.0.0.1:4317")
    add("--http", "HOST:PORT", "OTLP, the API and the dashboard", parse_address, "127.0.0.1:4318")
    parser.add_argument(
        "--forward", action="append", metavar="URL", help="send every span on to this OTLP endpoint"
    )
    parser.add_argument(
        "--sink",
        action="append",
        metavar="URL",
        help="send each run to this sink, such as jsonl:PATH",
    )
    options.add_settings(parser)
    parser.add_argument(
        "--update-prices",
        nargs="?",
        const=price_updates.PUBLISHED,
        default=variable("UPDATE_PRICES"),
        type=options.argument_type(price_updates.parse_source),
        metavar="URL",
        help="follow genai-prices' published prices, or the table at URL",
    )
    add("--update-prices-every", "DURATION", "how often to fetch them", parse_duration, "1h")
    add("--idle-timeout", "DURATION", "close a run whose root has not come", parse_duration, "5m")
    add("--max-age", "DURATION", "delete runs older than this, such as 30d", parse_duration)
    add("--max-size", "SIZE", "delete the oldest runs beyond this size, such as 2GB", parse_size)
    add("--max-request", "SIZE", "the largest request, once inflated", parse_size, "64MiB")
    workers, connections = partial(_count, most=MAX_WORKERS), partial(_count, most=10**6)
    add("--workers", "N", "processes that decode, screen and store spans", workers, "1")
    add("--max-connections", "N", "open at once, on each port", connections, "1024")
    parser.add_argument(
        "--cors-origin",
        action="extend",
        type=options.argument_type(parse_origins),
        metavar="ORIGIN",
        help="let pages of this origin send OTLP, such as https://app.example.com; repeatable",
    )
    add("--tls-cert", "FILE", "serve both ports over TLS with this PEM certificate", Path)
    add("--tls-key", "FILE", "its private key", Path)
    add("--jwt-key", "FILE", "accept JWTs signed for this public key, JWK set or secret", Path)
    add("--jwt-audience", "TEXT", "the aud claim that a JWT must have")
    add("--jwt-issuer", "TEXT", "the iss claim that a JWT must have")
    add("--alerts", "FILE", "rules on spend, failures and latency, to tell a webhook", Path)
    add("--jaeger-url", "URL", "Jaeger's UI, for links from the dashboard", _web_url)
    parser.add_argument(
        "--allow-open",
        action="store_true",
        help="listen beyond loopback although no API key exists",
    )
    parser.add_argument(
        "--resend-corrected",
        action="store_true",
        help="send sinks the old runs that are derived again after an upgrade",
    )


def _count(text: str, most: int) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= most):
        raise ValueError(f"{text!r} is not a whole number from 1 to {most}")
    return int(text)


def _web_url(text: str) -> str:
    if not text.startswith(("http://", "https://")):
        raise ValueError(f"{text!r} does not start with http:// or https://")
    return text.rstrip("/")


def require_extra() -> None:
    for module in ("aiohttp", "prometheus_client", "hpack"):
        import_extra(module, "collector")


def run(arguments: argparse.Namespace) -> None:
    if (arguments.tls_cert is None) != (arguments.tls_key is None):
        arguments.usage_error("--tls-cert and --tls-key go together")
    if (arguments.jwt_audience or arguments.jwt_issuer) and not arguments.jwt_key:
        arguments.usage_error("--jwt-audience and --jwt-issuer need --jwt-key")
    try:
        cors_origins = arguments.cors_origin or parse_origins(variable("CORS_ORIGIN") or "")
    except ValueError as error:
        arguments.usage_error(f"OTEL_KOJI_CORS_ORIGIN: {error}")
    if arguments.update_prices_every <= 0:
        arguments.usage_error("--update-prices-every must be longer than 0")
    require_extra()
    from otel_koji_collector import server
    from otel_koji_collector.alerts.rules import read_alerts
    from otel_koji_collector.service import access, destinations

    settings = options.read_settings(arguments)
    jwt = arguments.jwt_key, arguments.jwt_audience, arguments.jwt_issuer
    prices = arguments.update_prices, arguments.update_prices_every / 1000
    config = server.Config(
        alerts=arguments.alerts and read_alerts(arguments.alerts),
        http=arguments.http,
        grpc=arguments.grpc,
        destinations=destinations.open_destinations(
            arguments.forward or split_urls(variable("FORWARD")),
            arguments.sink or split_urls(variable("SINK")),
            settings,
        ),
        retention=Retention(arguments.max_age, arguments.max_size),
        tls_cert=arguments.tls_cert,
        tls_key=arguments.tls_key,
        verifier=access.TokenVerifier(*jwt) if arguments.jwt_key else None,
        allow_open=arguments.allow_open or switch("ALLOW_OPEN"),
        max_request_bytes=min(arguments.max_request, 2**31 - 1),
        jaeger_url=arguments.jaeger_url,
        workers=arguments.workers,
        set_up=[partial(price_updates.follow, *prices)] if arguments.update_prices else [],
        cors_origins=cors_origins,
        max_connections=arguments.max_connections,
        resend_corrected=arguments.resend_corrected or switch("RESEND_CORRECTED"),
    )
    settings = replace(settings, governs=True)
    with open_store(arguments.db, settings, idle_seconds=arguments.idle_timeout / 1000) as store:

        def announce(url: str, grpc_address: str) -> None:
            line = f"listening on {url} and on gRPC {grpc_address}; store {store.database.label}"
            if store.settings.content != "keep":  # it may come from the store, not from a flag
                line += f"; content {store.settings.content}"
            print(f"otel-koji: {line}", file=sys.stderr, flush=True)

        server.serve(store, config, announce)
