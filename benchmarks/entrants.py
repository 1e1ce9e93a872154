"""Measure one product on one workload, in a process whose only network is loopback."""

import json
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks.folders import KEPT, ROOT, scratch
from benchmarks.otlp_load import Request
from benchmarks.products import Koji, MLflow, Phoenix, PreviousKoji, Product
from benchmarks.report import progress
from benchmarks.sending import ingest, send, warm_up

_SETTLE_SECONDS = 3

Figures = dict[str, float]


class Entrant(NamedTuple):
    kind: type[Product]
    workers: int = 1
    senders: int = 1
    protocol: str = "http"
    every_round: bool = False  # the others are measured once

    def start_in(self, folder: Path) -> Product:
        product = self.kind(folder, KEPT / self.kind.name / "bin")
        product.workers = self.workers
        return product


ENTRANTS = {
    "otel-koji": Entrant(Koji, every_round=True),
    f"otel-koji {PreviousKoji.commit}": Entrant(PreviousKoji, every_round=True),
    "mlflow": Entrant(MLflow, every_round=True),
    "otel-koji, gRPC": Entrant(Koji, protocol="grpc"),
    "otel-koji, 2 workers, 4 senders": Entrant(Koji, 2, 4),
    "mlflow, 2 workers, 4 senders": Entrant(MLflow, 2, 4),
    "phoenix": Entrant(Phoenix),
}


def measure(entrant: Entrant, requests: Sequence[Request]) -> Figures:
    with scratch() as folder, entrant.start_in(folder) as product:
        warm_up(product, entrant.protocol)
        empty = product.disk_bytes()
        done = ingest([product], requests, entrant.protocol, entrant.senders)
        return {
            "disk": (product.disk_bytes() - empty) / done.spans,
            "rate": done.rate,
            "cpu": done.cpu_a_thousand,
            "rss": done.peak_mib,
        }


def measure_loss(entrant: Entrant, requests: Sequence[Request]) -> Figures:
    with scratch() as folder:
        with entrant.start_in(folder) as product:  # leaving the block kills it
            startup_seconds = product.startup_seconds
            warm_up(product)
            before = product.queryable_spans()
            acknowledged = send(product, requests)
        with product:
            lost = before + acknowledged - _recovered(product, before + acknowledged)
    return {"acknowledged": acknowledged, "lost": lost, "start-up": startup_seconds}


def _recovered(product: Product, expected: int) -> int:
    """The spans there after a restart, once their number has stopped growing."""
    earlier = -1
    while earlier < (count := product.queryable_spans()) < expected:
        earlier = count
        time.sleep(_SETTLE_SECONDS)
    return count


def namespace() -> list[str]:
    """Words that run a command where loopback is the only network; none if that is not allowed."""
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", 'PATH="$PATH:/sbin" ip link set lo up && exec "$@"']
        with suppress(FileNotFoundError):
            if subprocess.run([*prefix, "sh", "true"], capture_output=True).returncode == 0:
                return [*prefix, "sh"]
    return []


def measure_within(prefix: list[str], name: str, requests: Path, trial: str = "ingest") -> Figures:
    """`trial` is "ingest" or "kill". Server and sender both run inside, for every product."""
    progress(f"{name}: {requests.stem}, {trial}")
    command = [*prefix, sys.executable, "-m", __name__, name, str(requests), trial]
    child = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, start_new_session=True)
    try:
        output, _ = child.communicate()
    finally:
        child.terminate()  # not a kill: it has a server to stop
        child.wait()
    if child.returncode:
        raise RuntimeError(f"measuring {name} failed")
    figures: Figures = json.loads(output)
    return figures


def _main(name: str, path: str, trial: str) -> Figures:
    entrant, requests = ENTRANTS[name], pickle.loads(Path(path).read_bytes())
    return measure_loss(entrant, requests) if trial == "kill" else measure(entrant, requests)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(json.dumps(_main(*sys.argv[1:])))
