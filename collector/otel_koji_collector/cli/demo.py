"""`otel-koji demo`."""

import argparse
import random
import signal
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from otel_koji import core
from otel_koji.errors import BadInput, Unavailable
from otel_koji.store import Store, open_store
from otel_koji.times import now_ms
from otel_koji_collector import samples
from otel_koji_collector.cli.serve import require_extra
from otel_koji_collector.service.addresses import Address

_HOST = "127.0.0.1"
_RUNS = 1200
_RUNS_A_COMMIT = 200
_TRICKLE_SECONDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", type=int, help="the dashboard's port (default: 4318 if it is free, else any)"
    )


def run(arguments: argparse.Namespace) -> None:
    if not 0 <= (arguments.port or 0) < 65536:
        arguments.usage_error("--port must be from 0 to 65535")
    require_extra()
    from otel_koji_collector import server

    # Until the collector takes over the signals, and when the terminal closes, still clean up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    with (
        tempfile.TemporaryDirectory(prefix="otel-koji-demo-") as folder,
        open_store(str(Path(folder) / "samples.db")) as store,
    ):
        _say(f"generating {_RUNS:,} sample runs; no model is called")
        runs = samples.past_day(now_ms(), _RUNS, random.Random(7))
        while spans := list(chain.from_iterable(islice(runs, _RUNS_A_COMMIT))):
            store.add(core.screen(spans, store.settings))
        store.sweep()

        def announce(url: str, grpc_address: str) -> None:
            _say(f"listening on {url} and on gRPC {grpc_address}; store {store.database.label}")
            _say("the store is deleted at exit; Ctrl-C stops. The dashboard:")
            print(url, flush=True)

        if arguments.port is None:
            ports = port_if_free(4318), port_if_free(4317)
        else:
            if port_if_free(arguments.port) != arguments.port:
                raise BadInput(f"port {arguments.port} is in use; choose another with --port")
            ports = arguments.port, 0
        config = server.Config(http=Address(_HOST, ports[0]), grpc=Address(_HOST, ports[1]))
        stopping = threading.Event()
        trickle = threading.Thread(target=_trickle, args=(store, stopping), daemon=True)
        trickle.start()
        try:
            server.serve(store, config, announce)
        finally:
            stopping.set()
            trickle.join()


def port_if_free(port: int) -> int:
    """Else 0, which asks the system for any."""
    try:
        socket.create_server((_HOST, port)).close()
    except OSError:
        return 0
    return port


def _trickle(store: Store, stopping: threading.Event) -> None:
    chance = random.Random()
    while not stopping.wait(_TRICKLE_SECONDS * chance.uniform(0.5, 1.5)):
        with suppress(Unavailable):
            store.add(core.screen(samples.just_finished(now_ms(), chance), store.settings))


def _say(message: str) -> None:
    print(f"otel-koji: {message}", file=sys.stderr, flush=True)
