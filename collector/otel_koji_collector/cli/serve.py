"""`otel-koji serve`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from otel_koji.errors import import_extra
from otel_koji.settings import switch, variable
from otel_koji.store import open_store
from otel_koji.urls import split_urls
from otel_koji_collector.cli import options
from otel_koji_collector.quantities import parse_duration, parse_size
from otel_koji_collector.service.addresses import parse_address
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
    add("--idle-timeout", "DURATION", "close a run whose root has not come", parse_duration, "5m")
    add("--max-age", "DURATION", "delete runs older than this, such as 30d", parse_duration)
    add("--max-size", "SIZE", "delete the oldest runs beyond this size, such as 2GB", parse_size)
    add("--max-request", "SIZE", "the largest request, once inflated", parse_size, "64MiB")
    add("--workers", "N", "processes that decode, screen and store spans", _worker_count, "1")
    add("--tls-cert", "FILE", "serve both ports over TLS with this PEM certificate", Path)
    add("--tls-key", "FILE", "its private key", Path)
    add("--jwt-key", "FILE", "accept JWTs signed for this public key, JWK set or secret", Path)
    add("--jwt-audience", "TEXT", "the aud claim that a JWT must have")
    add("--jwt-issuer", "TEXT", "the iss claim that a JWT must have")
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


def _worker_count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= MAX_WORKERS):
        raise ValueError(f"{text!r} is not a whole number from 1 to {MAX_WORKERS}")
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
    require_extra()
    from otel_koji_collector import server
    from otel_koji_collector.service import access, delivery

    settings = options.read_settings(arguments)
    jwt = arguments.jwt_key, arguments.jwt_audience, arguments.jwt_issuer
    config = server.Config(
        http=arguments.http,
        grpc=arguments.grpc,
        destinations=delivery.open_destinations(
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
        resend_corrected=arguments.resend_corrected or switch("RESEND_CORRECTED"),
    )
    with open_store(arguments.db, settings, idle_seconds=arguments.idle_timeout / 1000) as store:

        def announce(url: str, grpc_address: str) -> None:
            line = f"listening on {url} and on gRPC {grpc_address}; store {store.database.label}"
            print(f"otel-koji: {line}", file=sys.stderr, flush=True)

        server.serve(store, config, announce)
