"""Start the collector's parts, and on a signal stop them in the order that loses nothing."""

import asyncio
import errno
import os
import signal
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

# Before grpc is imported: it would log each failed handshake and each goodbye.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

from aiohttp import web

from otel_koji.compression import MAX_REQUEST_BYTES
from otel_koji.errors import BadInput
from otel_koji.store import Store
from otel_koji_collector.alerts.rules import AlertsFile
from otel_koji_collector.alerts.watch import Watch
from otel_koji_collector.api import app
from otel_koji_collector.api.routing import Services
from otel_koji_collector.receivers import over_grpc
from otel_koji_collector.receivers.listener import MAX_CONNECTIONS
from otel_koji_collector.routes import ROUTES
from otel_koji_collector.service import interpreter, throttled_log
from otel_koji_collector.service.access import Access, TokenVerifier
from otel_koji_collector.service.addresses import Address
from otel_koji_collector.service.delivery import Deliveries
from otel_koji_collector.service.destinations import Destination
from otel_koji_collector.service.ingest import Ingest
from otel_koji_collector.service.retention import Retention
from otel_koji_collector.service.upkeep import Upkeep
from otel_koji_collector.service.worker import SetUp

DRAIN_SECONDS = 10
EXIT_SECONDS = 25  # Kubernetes kills after thirty
_RELAY_SECONDS = 1


@dataclass(frozen=True)
class Config:
    http: Address
    grpc: Address
    destinations: Sequence[Destination] = ()
    retention: Retention = field(default_factory=Retention)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    verifier: TokenVerifier | None = None
    allow_open: bool = False
    max_request_bytes: int = MAX_REQUEST_BYTES
    jaeger_url: str | None = None
    workers: int = 1
    set_up: SetUp = ()
    cors_origins: Sequence[str] = ()
    max_connections: int = MAX_CONNECTIONS
    resend_corrected: bool = False
    alerts: AlertsFile | None = None


def serve(store: Store, config: Config, on_ready: Callable[[str, str], None]) -> None:
    """Run until SIGTERM or SIGINT. `on_ready` gets the HTTP URL and the gRPC address."""
    interpreter.tune()
    asyncio.run(_serve(store, config, on_ready))


async def _serve(store: Store, config: Config, on_ready: Callable[[str, str], None]) -> None:
    access = Access(store, config.verifier)
    exposed = next((a for a in (config.http, config.grpc) if not a.is_loopback), None)
    if exposed and access.is_open() and not config.allow_open:
        raise BadInput(
            f"{exposed} can be reached from other machines, and no API key exists. Make one with "
            "`otel-koji keys create`, or pass --allow-open to let anyone read and write"
        )
    tls = _tls_context(config, "http/1.1")
    listener, grpc_listener = _listen(config.http, "--http"), _listen(config.grpc, "--grpc")
    store.save_settings()
    for step in config.set_up:
        step()
    ingest = Ingest(store, config.max_request_bytes, config.workers, config.set_up)
    grpc_server = over_grpc.make_server(ingest, access)
    # Before the first request, so that no span is stored without being queued for them.
    deliveries = Deliveries(store, config.destinations, config.set_up)
    upkeep = Upkeep(store, config.retention, config.resend_corrected)
    ingest.wait_until_ready()

    services = Services(
        store,
        ingest,
        access,
        config.http.is_loopback,
        config.jaeger_url,
        ROUTES,
        config.cors_origins,
    )
    runner = web.AppRunner(
        app.make_app(services),
        access_log=None,
        auto_decompress=False,
        keepalive_timeout=75,
        shutdown_timeout=DRAIN_SECONDS,
    )
    await runner.setup()
    http_port = app.start(runner, listener, tls, config.max_connections)
    grpc_port = await over_grpc.start(
        grpc_server, grpc_listener, _tls_context(config, "h2"), config.max_connections
    )
    reaper = asyncio.create_task(app.close_silent_connections(runner))

    stopping, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopping.set))
        with suppress(NotImplementedError):  # the loop's own handler also wakes it from a wait
            loop.add_signal_handler(number, stopping.set)
    http_address = config.http._replace(port=listener.getsockname()[1])
    grpc_address = config.grpc._replace(port=grpc_listener.getsockname()[1])
    url = f"{'https' if tls else 'http'}://{http_address}"
    on_ready(url, str(grpc_address))
    watch = Watch(store, config.alerts, url).start() if config.alerts else None
    # Not a daemon: Python's exit would abort the process if it stopped one inside an extension.
    threading.Thread(target=interpreter.warm_up, args=(store.settings,)).start()
    await stopping.wait()

    # Never cancelled: closing the store, and Python's own exit, can wait on a frozen server too.
    last_resort = threading.Timer(EXIT_SECONDS, _exit_now)
    last_resort.daemon = True
    last_resort.start()
    ingest.draining = True
    reaper.cancel()
    http_port.close()
    grpc_port.close()
    await asyncio.gather(grpc_server.stop(DRAIN_SECONDS), _finish_http(runner, ingest))
    await grpc_port.wait_until_empty(_RELAY_SECONDS)  # the last answers may still be in the relay
    ingest.stop()
    deadline = time.monotonic() + DRAIN_SECONDS
    if watch:
        watch.stop(deadline)
    upkeep.stop(deadline)
    deliveries.stop(deadline)


def _exit_now() -> None:
    """Safe at any moment, as a kill is: what was acknowledged is committed."""
    throttled_log.warn(
        "stopping without waiting longer", "the store or a destination does not answer"
    )
    os._exit(0)


async def _finish_http(runner: web.AppRunner, ingest: Ingest) -> None:
    # aiohttp stops reading once it shuts down, which would strand a body that is half sent.
    deadline = time.monotonic() + DRAIN_SECONDS
    while ingest.is_busy and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    await runner.cleanup()


def _listen(address: Address, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server(address, family=family)
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        cause = "the port is already in use" if taken else error.strerror
        raise BadInput(f"cannot listen on {address}: {cause}; choose another with {flag}") from None


def _tls_context(config: Config, protocol: str) -> ssl.SSLContext | None:
    if config.tls_cert is None or config.tls_key is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols([protocol])
    try:
        context.load_cert_chain(config.tls_cert, config.tls_key, password="")
    except OSError as error:
        raise BadInput(
            f"cannot use {config.tls_cert} and {config.tls_key} as a PEM certificate and its "
            f"unencrypted key: {error}"
        ) from None
    return context
