"""Both workloads against otel-koji, MLflow and Phoenix."""

import pickle
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from benchmarks import installs
from benchmarks.entrants import ENTRANTS, Figures, measure_within, namespace
from benchmarks.folders import scratch
from benchmarks.products import Koji, MLflow, Phoenix
from benchmarks.report import Cell, at_least, at_most, table
from benchmarks.workloads import AGENTS, PIPELINES, Workload

# Traces, sized so that each product works for five to ten seconds.
TRACES = {
    PIPELINES: {Koji: 5_000, MLflow: 768, Phoenix: 85},
    AGENTS: {Koji: 800, MLflow: 120, Phoenix: 40},
}
QUICK_DIVISOR = 10
ROUNDS = 3
KILL_TRACES = 170
# Far from the ratios that are judged, so one round is enough for these.
_ONCE = ("phoenix", "mlflow, 2 workers, 4 senders")


def run(quick: bool, workloads: Sequence[Workload] = tuple(TRACES)) -> Iterator[str]:
    prefix, names = namespace(), list(ENTRANTS)
    if not prefix:
        names.remove(Phoenix.name)
        yield (
            "Phoenix is left out: its gRPC port binds every interface, and no network namespace "
            "could be made (that needs `unshare`, `ip`, and root or user namespaces)."
        )
    products = [name for name in names if ENTRANTS[name].workers == 1]
    for name in products:
        installs.install(name)
    yield (
        f"Against {' and '.join(installs.PEERS[name][0] for name in products[1:])}, all on SQLite, "
        "after the same untimed warm-up request. CPU and memory cover each whole process tree. "
        "Disk is the growth of the store, without its journal. Figures are medians of rounds in "
        "which the products take turns."
    )
    for workload in workloads:
        with scratch() as folder:
            rounds = _rounds(prefix, names, workload, folder, quick)
            results = {name: _medians(rounds, name) for name in names}
            for name in products if workload is PIPELINES else ():
                requests = _saved(folder, workload, KILL_TRACES // (QUICK_DIVISOR if quick else 1))
                results[name] |= measure_within(prefix, name, requests, "kill")
                results[name]["installed"] = installs.installed_mib(name)
        yield f"### {workload.name.capitalize()}"
        yield comparison({name: results[name] for name in products})
        yield _on_both_cores(results, rounds)


def _rounds(
    prefix: list[str], names: list[str], workload: Workload, folder: Path, quick: bool
) -> list[dict[str, Figures]]:
    """A shared machine's speed drifts from minute to minute, so the products take turns."""
    rounds: list[dict[str, Figures]] = [{} for _ in range(1 if quick else ROUNDS)]
    for number, taken in enumerate(rounds):
        for name in (name for name in names if not number or name not in _ONCE):
            entrant = ENTRANTS[name]
            traces = TRACES[workload][entrant.kind] // (QUICK_DIVISOR if quick else 1)
            requests, taken[name] = _saved(folder, workload, traces), {}
            both = entrant.workers == 1 and (
                workload is PIPELINES or (entrant.kind is Koji and not number)
            )
            for protocol in entrant.kind.protocols if both else ("http",):
                taken[name] = measure_within(prefix, name, requests, protocol) | taken[name]
    return rounds


def _saved(folder: Path, workload: Workload, traces: int) -> Path:
    """Making requests takes longer than ingesting them, so each set is made once."""
    if not (path := folder / f"{traces} {workload.name}.pickle").exists():
        path.write_bytes(pickle.dumps(workload.build(traces)))
    return path


def _medians(rounds: list[dict[str, Figures]], name: str) -> Figures:
    taken = [figures[name] for figures in rounds if name in figures]
    return {key: statistics.median(each[key] for each in taken if key in each) for key in taken[0]}


def _on_both_cores(results: dict[str, Figures], rounds: list[dict[str, Figures]]) -> str:
    rows: list[list[Cell]] = []
    for name, figures in results.items():
        entrant = ENTRANTS[name]
        ratios = [r[name]["http rate"] / r[MLflow.name]["http rate"] for r in rounds if name in r]
        target = 10 if entrant.workers == 1 else 15
        verdict = at_least(statistics.median(ratios), target, "x") if entrant.kind is Koji else ""
        measured = (figures[f"http {key}"] for key in ("rate", "cpu", "rss", "largest"))
        rows.append([name, *measured, ", ".join(f"{ratio:.1f}x" for ratio in ratios), verdict])
    header = ["Over HTTP", "Spans/s", "CPU s per 1,000", "Peak RSS, MiB", "Largest process, MiB"]
    return table([*header, "Against MLflow, by round", "Target"], rows)


def comparison(results: dict[str, Figures], disk_bytes_a_span: int = 800) -> str:
    """One process and one sender each. The first of `results` is otel-koji."""
    ours, *peers = results.values()

    def row(label: str, key: str, verdict: Callable[[float], str] | None = None) -> list[Cell]:
        figures = [product.get(key) for product in results.values()]
        return [label, *figures, verdict(ours[key]) if verdict else ""]

    def of_peers(*keys: str) -> list[float]:
        return [peer[key] for peer in peers for key in keys if key in peer]

    # Each of our protocols is held against the best that any peer does over either.
    fastest = max(of_peers("http rate", "grpc rate"))
    leanest = min(of_peers("http cpu", "grpc cpu"))
    quickest = min(of_peers("start-up"))
    rows = [row("Spans sent", "spans")]
    for label, key, verdict in (
        ("Spans/s until queryable", "rate", lambda x: at_least(x / fastest, 10, "x")),
        ("CPU s per 1,000 spans", "cpu", lambda x: at_most(x / leanest, 0.1, "x")),
        ("Peak RSS, MiB", "rss", lambda x: at_most(x, 200)),
    ):
        rows += [row(f"{label}, {by}", f"{by.lower()} {key}", verdict) for by in ("HTTP", "gRPC")]
    rows.append(row("Disk bytes a span", "disk", lambda x: at_most(x, disk_bytes_a_span)))
    if "lost" in ours:
        lost = f"Acknowledged spans lost on kill -9, of {ours['acknowledged']:,}"
        rows += [
            row("Start-up, s", "start-up", lambda x: at_most(x / quickest, 0.2, "x")),
            row("Installed, MiB", "installed", lambda x: at_most(x, 150)),
            row(lost, "lost", lambda x: at_most(x, 0)),
        ]
    return table(["", *results, "Target (x: times the better peer)"], rows)
