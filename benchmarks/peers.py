"""The standard workload against otel-koji, MLflow and Phoenix."""

import json
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from benchmarks import installs
from benchmarks.folders import KEPT, ROOT, scratch
from benchmarks.otlp_load import build_requests
from benchmarks.products import Koji, MLflow, Phoenix, Product
from benchmarks.report import Cell, at_least, at_most, progress, table
from benchmarks.sending import ingest, send, warm_up

PRODUCTS = {product.name: product for product in (Koji, MLflow, Phoenix)}
# Sized so that each product works for about ten seconds a round.
TRACES = {"otel-koji": 16_000, "mlflow": 1_280, "phoenix": 128}
ROUNDS = 3
QUICK_TRACES = {"otel-koji": 500, "mlflow": 50, "phoenix": 20}
KILL_TRACES, QUICK_KILL_TRACES = 500, 50
_SETTLE_SECONDS = 5

Figures = dict[str, float]


def run(quick: bool) -> Iterator[str]:
    namespace, names = _namespace(), list(PRODUCTS)
    if not namespace:
        names.remove(Phoenix.name)
        yield (
            "Phoenix is left out: its gRPC port binds every interface, and no network namespace "
            "could be made (that needs `unshare`, `ip`, and root or user namespaces)."
        )
    for name in names:
        installs.install(name)
    # A shared machine's speed drifts from minute to minute, so the products take turns.
    rounds = [
        {name: _measure_within(namespace, name, quick, kill=not number) for name in names}
        for number in range(1 if quick else ROUNDS)
    ]
    results = {
        name: {
            key: statistics.median(taken[name][key] for taken in rounds if key in taken[name])
            for key in rounds[0][name]
        }
        | {"installed": installs.installed_mib(name)}
        for name in names
    }
    versions = " and ".join(installs.PEERS[name][0] for name in names[1:])
    yield (
        f"Against {versions}, all on SQLite, with one sender and the same untimed warm-up request. "
        "CPU and memory cover each whole process tree. Start-up is the best of the starts on an "
        "empty store. Disk is the growth of the store, without its journal. "
        f"Figures are medians of {len(rounds)} rounds in which the products take turns."
    )
    yield comparison(results)
    ratios = (
        taken[Koji.name]["http rate"] / max(taken[name]["http rate"] for name in names[1:])
        for taken in rounds
    )
    listed = ", ".join(f"{ratio:.1f}x" for ratio in ratios)
    yield f"Spans/s over HTTP against the faster peer, round by round: {listed}."


def comparison(results: dict[str, Figures]) -> str:
    ours, *peers = results.values()

    def row(label: str, key: str, verdict: Callable[[float], str] | None = None) -> list[Cell]:
        figures = [product.get(key) for product in results.values()]
        return [label, *figures, verdict(ours[key]) if verdict else ""]

    def of_peers(*keys: str) -> list[float]:
        return [peer[key] for peer in peers for key in keys if key in peer]

    # Each of our protocols is held against the best that any peer does over either.
    fastest, leanest = (
        max(of_peers("http rate", "grpc rate")),
        min(of_peers("http cpu", "grpc cpu")),
    )
    quickest = min(of_peers("start-up"))
    rows = [row("Spans sent", "spans")]
    for label, key, verdict in (
        ("Spans/s until queryable", "rate", lambda x: at_least(x / fastest, 10, "x")),
        ("CPU s per 1,000 spans", "cpu", lambda x: at_most(x / leanest, 0.1, "x")),
        ("Peak RSS, MiB", "rss", lambda x: at_most(x, 200)),
    ):
        rows += [row(f"{label}, {by}", f"{by.lower()} {key}", verdict) for by in ("HTTP", "gRPC")]
    rows += [
        row("Start-up, s", "start-up", lambda x: at_most(x / quickest, 0.2, "x")),
        row("Installed, MiB", "installed", lambda x: at_most(x, 150)),
        row("Disk bytes a span", "disk", lambda x: at_most(x, 800)),
        row(
            f"Acknowledged spans lost on kill -9, of {ours['acknowledged']:,}",
            "lost",
            lambda x: at_most(x, 0),
        ),
    ]
    return table(["", *results, "Target (x: times the better peer)"], rows)


def measure(name: str, quick: bool, kill: bool) -> Figures:
    kind, bin_folder = PRODUCTS[name], KEPT / name / "bin"
    requests = build_requests((QUICK_TRACES if quick else TRACES)[name])
    figures: Figures = {}
    starts = []
    for protocol in kind.protocols:
        progress(f"{name} over {protocol}")
        with scratch() as folder, kind(folder, bin_folder) as product:
            starts.append(product.startup_seconds)
            warm_up(product, protocol)
            empty = product.disk_bytes()
            done = ingest([product], requests, protocol)
            figures.setdefault("disk", (product.disk_bytes() - empty) / done.spans)
        figures["spans"] = done.spans
        figures[f"{protocol} rate"] = done.rate
        figures[f"{protocol} cpu"] = done.cpu_a_thousand
        figures[f"{protocol} rss"] = done.peak_mib

    if not kill:
        return figures | {"start-up": min(starts)}
    progress(f"{name} under kill -9")
    requests = build_requests(QUICK_KILL_TRACES if quick else KILL_TRACES)
    with scratch() as folder:
        with kind(folder, bin_folder) as product:  # leaving the block kills it
            starts.append(product.startup_seconds)
            warm_up(product)
            before = product.queryable_spans()
            acknowledged = send(product, requests)
        with product:
            lost = before + acknowledged - _recovered(product, before + acknowledged)
    return figures | {"start-up": min(starts), "acknowledged": acknowledged, "lost": lost}


def _recovered(product: Product, expected: int) -> int:
    """The spans there after a restart, once their number has stopped growing."""
    earlier = -1
    while earlier < (count := product.queryable_spans()) < expected:
        earlier = count
        time.sleep(_SETTLE_SECONDS)
    return count


def _namespace() -> list[str]:
    """Words that run a command where loopback is the only network; none if that is not allowed."""
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", 'PATH="$PATH:/sbin" ip link set lo up && exec "$@"']
        with suppress(FileNotFoundError):
            if subprocess.run([*prefix, "sh", "true"], capture_output=True).returncode == 0:
                return [*prefix, "sh"]
    return []


def _measure_within(namespace: list[str], name: str, quick: bool, kill: bool) -> Figures:
    """Server and sender both run inside, for every product alike."""
    command = [*namespace, sys.executable, "-m", __name__, name]
    command += ["--quick"] * quick + ["--kill"] * kill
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


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(json.dumps(measure(sys.argv[1], "--quick" in sys.argv, "--kill" in sys.argv)))
